"""The arguments and options that several commands share."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

Saved = Annotated[Path, Argument(metavar="FIT", help="A file written by fit --save.")]
AsJson = Annotated[bool, Option("--json", help="Print JSON.")]
Seed = Annotated[int | None, Option(help="Makes a random result repeatable.")]
Jobs = Annotated[int, Option(help="The number of processes; -1 for one on each core.")]
Sheet = Annotated[str | None, Option(help="A workbook's sheet, or a GeoPackage's layer.")]
Header = Annotated[int | None, Option(help="The row of the column names, from 1.")]
Delimiter = Annotated[str | None, Option(help="The character between cells, or tab.")]
Decimal = Annotated[str | None, Option(help="The decimal mark: . or ,")]
Encoding = Annotated[str | None, Option(help="Of a text file, such as cp1250.")]
DayFirst = Annotated[bool | None, Option("--day-first/--month-first", help="How to read 03/04/2024.")]
Missing = Annotated[list[str] | None, Option(metavar="WORD", help="One more spelling of a missing value.")]
Text = Annotated[list[str] | None, Option(metavar="COLUMN", help="A column of labels that look like numbers.")]

Alpha = Annotated[float, Option(help="0.05 gives 95% limits.")]
Df = Annotated[str | None, Option(help="The degrees of freedom: satterthwaite, kenward-roger or a number.")]
Cluster = Annotated[str | None, Option(metavar="COLUMN", help="Give cluster-robust standard errors.")]
Part = Annotated[str | None, Option(help="main, zero, dispersion or detection; by default the whole response.")]
Results = Annotated[Path | None, Option(help="Write the table as .csv, .tsv, .xlsx or .parquet.")]
Plot = Annotated[Path | None, Option(metavar="FILE.png", help="Draw the results.")]

New = Annotated[
    Path | None,
    Argument(help="The rows to predict, in any kind of file that fit reads, or a GeoTIFF; by default the fit's own."),
]
Layers = Annotated[list[str] | None, Option(metavar="NAME=FILE.tif", help="A further covariate on the grid.")]
Constants = Annotated[
    list[str] | None,
    Option("--set", metavar="NAME=VALUE", help="Give every row this value. With several, the rows are repeated."),
]
Above = Annotated[float | None, Option(help="Add the probability that the value exceeds this.")]
Per = Annotated[
    float | None,
    Option(help="Give rates for so many units of the offset's column. For expected counts, 1 gives relative risks."),
]
Log = Annotated[bool, Option("--log", help="Draw on a logarithmic scale.")]
