"""Words, HTML and plots of finished numbers. It computes and judges nothing."""
