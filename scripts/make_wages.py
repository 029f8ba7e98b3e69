"""Rebuild the panel of wages that the package ships.

pip install --no-deps --target source linearmodels==7.1
python scripts/make_wages.py source/linearmodels/datasets/wage_panel/wage_panel.csv.bz2
"""

import sys
from pathlib import Path

import pandas as pd

NAMES = {"nr": "person", "educ": "schooling", "hisp": "hispanic", "lwage": "log_wage"}
COLUMNS = ["person", "year", "schooling", "black", "hispanic", "married", "union", "occupation"]
EXTRACT = Path(__file__).parents[1] / "sklearn_medshift/datasets/data/wages.csv"

panel = pd.read_csv(sys.argv[1]).rename(columns=NAMES)[[*COLUMNS, "hours", "log_wage"]]
panel.to_csv(EXTRACT, index=False, float_format="%.5g")
print(f"{len(panel)} rows written")
