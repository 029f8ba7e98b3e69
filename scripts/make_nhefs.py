"""Rebuild the NHEFS extract that the package ships.

pip download --no-deps causaldata==0.1.5 && tar xzf causaldata-0.1.5.tar.gz
python scripts/make_nhefs.py causaldata-0.1.5/causaldata/nhefs/nhefs.dta
"""

import sys
from pathlib import Path

import pandas as pd

BASELINE = ["sex", "race", "age", "education", "smokeintensity", "smokeyrs", "exercise", "active"]
COLUMNS = ["qsmk", "gained_5kg", "sbp", "dbp", *BASELINE, "wt71", "smkintensity82_71"]
COLUMNS += ["death", "wt82_71"]
EXTRACT = Path(__file__).parents[1] / "sklearn_medshift/datasets/data/nhefs.csv"

cohort = pd.read_stata(sys.argv[1])
print(f"{len(cohort)} rows")
for needed in ["wt82_71"], ["sbp", "dbp"]:
    complete = cohort.dropna(subset=needed)
    print(f"{len(cohort) - len(complete)} excluded for missing {' or '.join(needed)}")
    cohort = complete
extract = cohort.assign(gained_5kg=cohort["wt82_71"] >= 5)[COLUMNS].astype(float)
extract.to_csv(EXTRACT, index=False, float_format="%.5g")
print(f"{len(extract)} rows written")
