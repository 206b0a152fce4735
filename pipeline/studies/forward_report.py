"""The sections of the forward study's report."""

from typing import Any

import numpy as np
import pandas as pd

from optimization.forward import ForwardPlan
from optimization.forward.accounts import COSTS
from pipeline.report.charts import amount, band, legend_above, steps
from pipeline.report.page import COLOURS, Section, local_time_axis

_BETA = "Risk weight (beta)"
_SOURCES = {"forward": "Forward", "earlier": "Earlier", "discharge": "Discharging", "pool": "Pool"}

# The paper's Tables 2 to 4 by beta: profit, the two prices per MWh, and the forward power in kW.
_PAPER = {
    0: (28.52, 79, 36, 34.65),
    0.5: (28.50, 79, 38, 34.32),
    1: (28.08, 80, 39, 31.02),
    5: (27.35, 81, 39, 27.56),
    10: (26.38, 82, 39, 24.26),
    15: (24.93, 84, 39, 19.31),
}


def decision_section(plan: ForwardPlan) -> Section:
    section, currency = Section("The decision"), plan.book.scenarios.currency
    signed = plan.contracts.query("signed_kw > 0")
    if signed.empty:
        section.text("Sign no forward contract.")
    else:
        columns = {
            "contract": "Contract",
            "block": "Block",
            "price_per_mwh": f"{currency}/MWh",
            "signed_kw": "Sign (kW)",
            "max_kw": "On offer (kW)",
            "delivery_h": "Delivery (h)",
        }
        section.table("The blocks to sign.", _shown(signed, columns))
    with section.chart("Where the energy for charging comes from, on average.") as axes:
        _draw_supply(axes, plan)
    figures = plan.figures()
    parts = {"revenue": figures["revenue"]} | {name: -figures[name] for name in COSTS}
    rows = [
        (name.replace("_", " ").capitalize(), amount(value, decimals=2))
        for name, value in (parts | {"profit": figures["expected_profit"]}).items()
    ]
    section.table("Costs count as negative.", pd.DataFrame(rows, columns=["Expected", currency]))
    return section


def frontier_section(frontier: pd.DataFrame, currency: str, builtin: bool) -> Section:
    section = Section("Profit against risk")
    with section.chart(f"In {currency}. The labels are the risk weights.", 1, 2) as panels:
        risks = {"cvar": "CVaR", "profit_std": "Standard deviation of profit"}
        for axes, (risk, label) in zip(panels, risks.items(), strict=True):
            axes.plot(frontier[risk], frontier["expected_profit"], "o-")
            _label_weights(axes, frontier, risk)
            axes.set(xlabel=label, ylabel="Expected profit")
            axes.margins(0.15)
    columns = {
        "beta": "Beta",
        "expected_profit": "Expected profit",
        "cvar": "CVaR",
        "profit_std": "Standard deviation",
    } | _decision_columns()
    table, caption = _shown(frontier, columns), f"In {currency}, and prices in {currency}/MWh."
    if builtin:
        table["Paper: profit"] = [amount(_PAPER[beta][0]) for beta in frontier["beta"]]
        table["Paper: prices"] = ["{}, {}".format(*_PAPER[beta][1:3]) for beta in frontier["beta"]]
        table["Paper: kW"] = [amount(_PAPER[beta][3]) for beta in frontier["beta"]]
        caption += " The paper's figures come from its own profiles; ours are rebuilt."
    section.table(caption, table)
    return section


def purchases_section(frontier: pd.DataFrame) -> Section:
    section, places = Section("Purchases and participation"), np.arange(len(frontier))
    caption = "Expected purchases, and the share of the drivers' energy that takes each price."
    with section.chart(caption, 1, 2) as (left, right):
        below = np.zeros(len(frontier))
        for colour, (source, label) in zip(COLOURS, _SOURCES.items(), strict=False):
            if (energy := frontier[f"{source}_kwh"].to_numpy()).any():
                left.bar(places, energy, bottom=below, label=label, color=colour)
                below = below + energy
        for name, label in (("charge", "Charging"), ("discharge", "Discharging")):
            right.plot(places, 100 * frontier[f"{name}_share"], "o-", label=label)
        right.set_ylim(0, 1.15 * right.get_ylim()[1])
        for axes, unit in ((left, "kWh"), (right, "Participation (%)")):
            axes.set_xticks(places, [f"{beta:g}" for beta in frontier["beta"]])
            axes.set(xlabel=_BETA, ylabel=unit)
            _legend(axes)
    return section


def scenario_section(plan: ForwardPlan, cautious: ForwardPlan) -> Section:
    section, order = Section("Profit by scenario"), plan.profits["profit"].argsort().to_numpy()
    caption = "Scenarios, from the worst to the best for this plan. profits.csv names them."
    with section.chart(caption) as axes:
        for each in dict.fromkeys((plan, cautious)):
            label = f"beta = {each.book.terms.beta:g}" + " (this plan)" * (each is plan)
            axes.plot(np.arange(len(order)) + 1, each.profits["profit"][order], "o", label=label)
        axes.set(xlabel="Scenario", ylabel=f"Profit ({plan.book.scenarios.currency})")
        axes.locator_params(axis="x", integer=True)
        legend_above(axes)
    return section


def sensitivity_section(sensitivity: pd.DataFrame, currency: str) -> Section:
    section = Section("With more and less discharging")
    columns = {
        "discharge_factor": "Discharging",
        "beta": "Beta",
        "expected_profit": "Expected profit",
        "cvar": "CVaR",
        "pool_kwh": "Pool (kWh)",
    } | _decision_columns()
    rows = sensitivity.sort_values(["beta", "discharge_factor"])
    rows = rows.assign(discharge_factor=[f"{x:.0%}" for x in rows["discharge_factor"]])
    caption = f"The energy that drivers offer is scaled, and the plan made again. In {currency}."
    section.table(caption, _shown(rows, columns))
    return section


def _decision_columns() -> dict[str, str]:
    return {
        "charge_price_per_mwh": "Charging price",
        "discharge_price_per_mwh": "Discharging price",
        "forward_kw": "Forward (kW)",
    }


def _shown(table: pd.DataFrame, columns: dict[str, str]) -> pd.DataFrame:
    exact = ("beta", "block", "price_per_mwh", "_h")

    def cells(name: str) -> pd.Series:
        if not pd.api.types.is_numeric_dtype(table[name]):
            return table[name]
        return table[name].map("{:g}".format if name.endswith(exact) else amount)

    return pd.DataFrame({label: cells(name) for name, label in columns.items()})


def _draw_supply(axes: Any, plan: ForwardPlan) -> None:
    scenarios, positions = plan.book.scenarios, plan.positions

    def mean_kw(name: str) -> np.ndarray:
        return scenarios.probability @ positions[f"{name}_kw"].to_numpy().reshape(
            len(scenarios), -1
        )

    below = np.zeros(len(scenarios.times))
    for colour, (source, label) in zip(COLOURS, _SOURCES.items(), strict=False):
        if (kw := mean_kw(source)).any():
            band(axes, scenarios.times, below, below + kw, color=colour, label=label)
            below = below + kw
    steps(axes, scenarios.times, mean_kw("charge"), color="black", linewidth=0.8, label="Charging")
    axes.set_ylabel("kW")
    local_time_axis(axes, scenarios.times)
    legend_above(axes)


def _label_weights(axes: Any, frontier: pd.DataFrame, risk: str) -> None:
    """Weights that give the same plan share one label."""
    points = frontier[[risk, "expected_profit"]].round(4)
    for point, betas in frontier["beta"].groupby([points[name] for name in points]):
        text = ", ".join(f"{beta:g}" for beta in betas)
        axes.annotate(text, point, xytext=(6, -3), textcoords="offset points")


def _legend(axes: Any) -> None:
    if axes.get_legend_handles_labels()[0]:
        legend_above(axes)
