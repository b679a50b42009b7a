# %% [markdown]
# # From a frame to a plot
#
# Open this as a notebook with Jupytext or VS Code, or run it as a script.

# %%
import regimewatch
from regimewatch.testing import sample_readings

frame = sample_readings()  # or pandas.read_csv("readings.csv")
result = regimewatch.scan(frame)
result  # noqa: B018 (a notebook shows the report here: readings, regimes, alerts and scores)

# %% [markdown]
# The alerts, the regime shifts and the scores are polars frames.

# %%
for alert in result.alerts.iter_rows(named=True):
    print(alert["key"], f"{alert['started_at']:%H:%M} to {alert['ended_at']:%H:%M}", alert["reasons"][0]["text"])

# %% [markdown]
# Change the settings that it chose, and keep the report as a file.

# %%
result.config["streams"]["data"]["sensitivity"] = 3
regimewatch.scan(frame, result.config).report("pumps.html")
