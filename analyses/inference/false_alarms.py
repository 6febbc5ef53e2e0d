"""Run `validate` on 20 seeds other than its default.

python -m analyses.inference.false_alarms
"""

import bayes_reperr

if __name__ == "__main__":
    for seed in range(1, 21):
        table = bayes_reperr.validate(seed=seed, progress=False)
        print(seed, table.loc[table["verdict"] == "FAIL", "check"].tolist() or "passed", flush=True)
