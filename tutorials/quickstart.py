"""Did job training raise earnings? From a DataFrame to an effect and a balance check."""

import mbpandas  # registers df.mbal
from mbpandas.datasets import load_lalonde

df = load_lalonde()
res = df.mbal.fit(
    "treat ~ age + educ + race + married + nodegree + re74 + re75",
    outcome="re78",
    estimand="ATT",
)
print(res.summary(), res.balance_table(), sep="\n\n")

res.plot_balance().savefig("love_plot.png", dpi=150)
print("\nSaved the Love plot as love_plot.png")
