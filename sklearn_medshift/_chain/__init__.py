"""The engine for any graph of blocks: visits, several exposures, windows and paths.

It estimates a mean by a chain of regressions, from the outcome back to the covariates, each with a
weight alpha on its residuals. "The chain" in `docs/method.md` gives the formula. The terms are:

- A *block* is the columns of one role at one visit, such as the mediators of the second.
- A *factor* is a model of one block given its past: its law, the outcome's mean or hazard, or the
  chance of not dropping out before it. A law may also be given later blocks, for Bayes' rule. All
  the means share the factors.
- A *node* is one version of a block in a counterfactual world, and a *graph* is all the nodes of a
  mean. For a direct effect the exposure has two: the outcome sees one, the mediators the other.
- A *step* is a run of nodes that one regression, Q, averages over. It holds no data.
- A *stage* is a step laid out in the rows: the arrays from which its Q and alpha are fitted.
- A *link* is a stage with its fitted Q and alpha. It gives one term of the influence values.
- A *copy* is a duplicate of a row, filled in with drawn or listed values of the nodes that a step
  does not see but later steps need. A row's copies have chances that sum to one.
- An *atom* is one of the few values that stand for a law, so that a mean over the law is a weighted
  sum. The target of a step sums the next Q over the atoms of an intervened node.

Start with `engine.py`. `graph.py` turns a mean into nodes and steps, and `stages.py` lays those out
in the rows, from `factors.py`, `changes.py` and `copies.py`. `weights.py` multiplies up alpha, with
the ratios of `likelihoods.py`, and `riesz.py` refines it. `estimation.py` fits Q, and adds up the
links. The learners are fitted in `models.py` and `block_laws.py`. `record.py`, `diagnostics.py` and
`representers.py` write down the result. `gaps.py` wraps it all for one time, where rows have gaps.
"""
