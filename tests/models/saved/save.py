"""Writes the fits with events, interventions and a monitor that later versions must open. Never run it again."""

from pathlib import Path

import jaxbeta as jb

FOLDER = Path(__file__).parent
STEP, PULSE = jb.Step("2008-10", decay=0.5), jb.Pulse("2009-02", series="finance", name="strike")
MODELS = {
    "events": jb.HierarchicalBeta(jb.Trend(1) + STEP + jb.Independent(PULSE)),
    "monitor": jb.DynamicBeta(
        jb.Trend(1) + STEP + PULSE,
        precision=3000,
        interventions=[jb.Intervention("2008-03", ignore=True), jb.Intervention("2010-04", shift=-0.2, sd=0.1)],
        monitor=jb.Monitor(learning=4),
    ),
}

if __name__ == "__main__":
    for name, model in MODELS.items():
        rates = jb.read(jb.example_data()[["construction", "finance"]], start="2008-01")
        fit = jb.fit(model, rates, chains=2, warmup=100, draws=10)
        fit.save(FOLDER / f"{name}.nc")
        fit.forecast(3).to_csv(FOLDER / f"{name}_forecast.csv", index=False)
    fit.tables()["signals"].to_csv(FOLDER / "monitor_signals.csv", index=False)
