"""A verification as one HTML page, which loads nothing and runs nothing."""

import base64
import html
import io
from typing import TYPE_CHECKING

import pandas as pd
from matplotlib.figure import Figure

from jenjoi.data.conventions.coordinates import attribute
from jenjoi.plot import stations

if TYPE_CHECKING:
    from jenjoi.verification.verify import Verification

_MOST_ROWS = 200
_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; max-width: 70rem; margin: 2rem auto;
  padding: 0 1rem; color: #1c2430 }
img { max-width: 100% } h2 { margin-top: 2.5rem } p { max-width: 48rem } div { overflow-x: auto }
table { border-collapse: collapse; font-variant-numeric: tabular-nums }
th, td { padding: .25rem .8rem; text-align: right; border-bottom: 1px solid #d8dde4 }
th:first-child, td:first-child { text-align: left }
"""


def page(found: "Verification") -> str:
    sections = "".join(_section(found, variable) for variable in found.scores.index.unique("variable"))
    return f"""<!DOCTYPE html>
<html lang="en"><head><meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy"
  content="default-src 'none'; img-src data:; style-src 'unsafe-inline'">
<title>Verification at withheld stations</title><style>{_STYLE}</style></head><body>
<h1>Verification at withheld stations</h1>
<p>The stations were split into {found.reports["fold"].nunique()} groups.
Each group was withheld in turn, and the
analysis from the others was compared with its reports. {html.escape(found.caveat)}</p>
{sections}</body></html>
"""


def _section(found: "Verification", variable: str) -> str:
    units = attribute(found.labels, variable, "units")
    name = variable + (f" ({units})" if units else "")
    own = found.stations.loc[variable].sort_values("crps", ascending=False)
    reports = found.reports[found.reports["variable"] == variable]
    return f"""<h2>Scores of {html.escape(name)}</h2>
<p>CRPS and RMSE are errors, so lower is better. Spread over skill is near 1 if the uncertainty is honest.</p>
{_table(found.scores.loc[variable])}
<h3>Stations</h3>
{_image(stations.maps(own, found.labels, name), "Maps of each station's error, offset and rejected reports")}
<p>{own["rejected"].sum():,} of {own["reports"].sum():,} reports were rejected.
The stations are listed from the
largest error down{f", as far as the first {_MOST_ROWS}" * (len(own) > _MOST_ROWS)}.</p>
{_table(own[:_MOST_ROWS])}
<h3>Rank histogram</h3>
<p>It is flat if the spread is honest. A U means too little spread,
a dome too much, and a slope means a bias.</p>
{_image(stations.ranks(reports, found.members), "Rank histogram")}
<h3>Series</h3>
<p>The worst, a middling and the best station, each with the analysis that did not know of it.</p>
{_image(stations.series(reports, own, found.labels.time, name), "Reports and analysis at three stations")}
"""


def _table(table: pd.DataFrame) -> str:
    cells = table.reset_index().to_html(index=False, border=0, na_rep="", float_format="{:.4g}".format)
    return f"<div>{cells}</div>"


def _image(figure: Figure, description: str) -> str:
    figure.savefig(picture := io.BytesIO(), format="png", dpi=110)
    encoded = base64.b64encode(picture.getvalue()).decode()
    return f'<img alt="{html.escape(description)}" src="data:image/png;base64,{encoded}">'
