"""Bias, coverage and cost of the effects along each path, with held mediators, and of windows."""

import time

from .harness import against, calibration, options, report, simulate
from .scenarios.paths import LAWS, truths


def one_sample(name, seed):
    law, start = LAWS[name], time.process_time()
    model = law.model(random_state=seed).fit(*law.sample(law.rows, seed))
    fitting, rows = time.process_time() - start, []
    questions = {
        "paths": model.effects_by_path,
        "controlled": lambda: model.controlled_direct_effect(law.at),
    }
    if law.change is None:
        questions = {"paths": model.effects_by_path, "four_way": lambda: model.four_way(law.at)}
    if name == "windows":
        rows += against(
            model.effects_,
            truths(name)["effects"],
            law=name,
            question="effects",
            fits=1,
            warnings=model.summary().warnings,
        )
    for question, ask in questions.items():
        start, table = time.process_time(), ask()
        labels = {"fits": (time.process_time() - start) / fitting, "warnings": table.warnings}
        rows += against(table, truths(name)[question], law=name, question=question, **labels)
    return rows


def main():
    settings, by = options(__doc__, samples=100, parts=LAWS), ["law", "question"]
    rows = simulate("paths", one_sample, [(name,) for name in settings.only], settings)
    table = calibration(rows, by).drop(columns=["spread / SE", "pooled, %"]).set_index(by)
    grouped = rows.assign(warned=100 * rows["warnings"].map(bool)).groupby(by)
    table["warned, %"] = grouped["warned"].mean().map("{:.0f}".format)
    table["cost in fits"] = grouped["fits"].median().map("{:.1f}".format)
    report("paths", table.reset_index(), settings)


if __name__ == "__main__":
    main()
