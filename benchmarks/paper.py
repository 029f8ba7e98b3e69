"""The paper's simulation (an IPSI of 2), beside the results that its authors saved."""

import numpy as np
import pandas as pd
from matplotlib import pyplot
from sklearn.dummy import DummyClassifier

from sklearn_medshift import IPSI, StochasticInterventionalMediation
from sklearn_medshift.datasets import make_mediation

from .coverage import effects_of
from .harness import ROOT, against, options, report, simulate
from .scenarios.paper_oracle import BOUND, TRUTH, mse_over_bound, oracle_error

SIZES, ROBUSTNESS_SIZES, ROBUSTNESS_SAMPLES = (400, 1600, 3200), (400, 3200), 50
CONSTANT = {
    "m": "outcome_learner",
    "e": "exposure_given_mediators_learner",
    "b": "intermediate_learner",
    "d": "intermediate_given_mediators_learner",
    "g": "exposure_learner",
}
KEYS = ["misspecified", "method", "n", "effect"]
EFFECTS = ["direct", "indirect"]


def one_sample(n, seed):
    study, rows = make_mediation("paper", n, seed), []
    oracle = oracle_error(study.data, study.target)
    spoiled = CONSTANT if n in ROBUSTNESS_SIZES and seed < ROBUSTNESS_SAMPLES else {}
    for letter in ["none", *spoiled]:
        override = {spoiled[letter]: DummyClassifier(), "n_repeats": 1} if letter in spoiled else {}
        model = StochasticInterventionalMediation(
            IPSI(2), **study.roles, **override, random_state=seed
        )
        model.fit(study.data, study.target)
        for method in "tmle", "onestep":
            effects = effects_of(model, IPSI(2), method)
            found = against(effects, TRUTH, misspecified=letter, method=method, n=n)
            rows += [row | {"oracle": error} for row, error in zip(found[:2], oracle, strict=False)]
    return rows


def summarise(rows):
    records = []
    for key, part in rows.groupby(KEYS, sort=False):
        n, j = key[2], EFFECTS.index(key[3])
        error, oracle = part["error"].to_numpy(), part["oracle"].to_numpy()
        # The oracle's error has mean zero, so it serves as a control variate for the bias.
        slope = np.polyfit(oracle, error, 1)[0]
        records.append(
            {
                **dict(zip(KEYS, key, strict=True)),
                "bias": np.mean(error - slope * oracle),
                "bias_error": np.std(error - slope * oracle) / np.sqrt(len(error)),
                "plain": n * np.mean(error**2) / BOUND[j],
                "paired": mse_over_bound(error[:, None], oracle[:, None], n)[j],
                "coverage": 100 * part["covered"].mean(),
            }
        )
    published = pd.read_csv(ROOT / "benchmarks/scenarios/published_simulation.csv")
    published["coverage"] *= 100
    return pd.DataFrame(records).merge(published, on=KEYS, suffixes=("", "_published"))


def side_by_side(summary, by, columns):
    cells = {title: summary[name].map(form.format) for title, (name, form) in columns.items()}
    table = pd.DataFrame(cells).join(summary[by]).groupby(by).agg(" / ".join)
    return table.reset_index()


def draw(learned):
    figure, axes = pyplot.subplots(1, 2, figsize=(9, 3.6), sharey=True, layout="constrained")
    for ax, effect in zip(axes, EFFECTS, strict=True):
        for method, colour in ("tmle", "#0072B2"), ("onestep", "#D55E00"):
            part = learned.query("effect == @effect and method == @method")
            marker = {"tmle": "o", "onestep": "x"}[method]
            ax.plot(part["n"], part["paired"], marker + "-", color=colour, label=f"{method}, here")
            label = f"{method}, published"
            ax.plot(part["n"], part["mse_over_bound"], marker + ":", color=colour, label=label)
        ax.axhline(1, color="grey", linewidth=0.8)
        ax.set(title=f"{effect.capitalize()} effect", xlabel="Rows", yscale="log", xticks=SIZES)
        ax.set_yticks([1, 1.5, 2, 3, 4, 6], ["1", "1.5", "2", "3", "4", "6"])
        ax.minorticks_off()
    axes[0].set_ylabel("Mean squared error / efficiency bound")
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside right center", frameon=False)
    figure.savefig(ROOT / "docs/images/paper.png", dpi=110)


if __name__ == "__main__":
    settings = options(__doc__, samples=200)
    summary = summarise(simulate("paper", one_sample, [(n,) for n in SIZES], settings))
    learned = summary[summary["misspecified"] == "none"]
    accuracy = {
        "MSE / bound": ("plain", "{:.2f}"),
        "paired with the oracle": ("paired", "{:.2f}"),
        "published": ("mse_over_bound", "{:.2f}"),
        "coverage, %": ("coverage", "{:.1f}"),
        "published coverage, %": ("coverage_published", "{:.1f}"),
    }
    report(
        "paper",
        side_by_side(learned, ["method", "n"], accuracy),
        settings,
        f"{settings.samples} samples.",
    )
    robustness = {
        "bias": ("bias", "{:.5f}"),
        "its Monte Carlo error": ("bias_error", "{:.5f}"),
        "published bias": ("bias_published", "{:.4f}"),
        "coverage, %": ("coverage", "{:.0f}"),
    }
    spoiled = summary[summary["misspecified"] != "none"].rename(
        columns={"misspecified": "constant"}
    )
    note = f"{min(settings.samples, ROBUSTNESS_SAMPLES)} samples, one split each."
    report(
        "robustness", side_by_side(spoiled, ["constant", "method", "n"], robustness), settings, note
    )
    if settings.publish:
        draw(learned)
