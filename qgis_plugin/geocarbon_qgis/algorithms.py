"""The three tools of the Processing Toolbox. Each turns its dialog into a command line."""

from __future__ import annotations

import json
import os
from pathlib import Path
from typing import Any

from processing.core.ProcessingConfig import ProcessingConfig
from qgis.core import (
    QgsApplication,
    QgsProcessingAlgorithm,
    QgsProcessingContext,
    QgsProcessingException,
    QgsProcessingFeedback,
    QgsProcessingLayerPostProcessorInterface,
    QgsProcessingOutputBoolean,
    QgsProcessingOutputHtml,
    QgsProcessingOutputVectorLayer,
    QgsProcessingParameterBoolean,
    QgsProcessingParameterCrs,
    QgsProcessingParameterEnum,
    QgsProcessingParameterFile,
    QgsProcessingParameterFolderDestination,
    QgsProcessingParameterNumber,
    QgsProcessingParameterRasterDestination,
    QgsProcessingParameterRasterLayer,
    QgsProcessingUtils,
)

from .command import CommandError, clean_environment, find_command, run_command

COMMAND_SETTING = "GEOCARBON_COMMAND"
Values = dict[str, Any]


class _DefaultStyle(QgsProcessingLayerPostProcessorInterface):
    """Processing loads a result without the style that comes with it."""

    def postProcessLayer(self, layer: Any, context: Any, feedback: Any) -> None:
        layer.loadDefaultStyle()
        layer.triggerRepaint()


# QGIS calls a post-processor after the algorithm is gone, so Python must keep each alive.
_post_processors: list[_DefaultStyle] = []


def _keep_style(source: str, context: QgsProcessingContext) -> None:
    if context.willLoadLayerOnCompletion(source):
        _post_processors.append(_DefaultStyle())
        context.layerToLoadOnCompletionDetails(source).setPostProcessor(_post_processors[-1])


def _load(source: str, name: str, context: QgsProcessingContext) -> None:
    hints = QgsProcessingUtils.LayerHint
    hint = hints.Raster if source.endswith(".tif") else hints.Vector
    details = QgsProcessingContext.LayerDetails(name, context.project(), name, hint)
    details.forceName = True
    context.addLayerToLoadOnCompletion(source, details)
    _keep_style(source, context)


def _geocarbon(arguments: list[str], feedback: QgsProcessingFeedback) -> bool:
    """Run the command. False if it was cancelled."""
    qgis_folders = [os.environ.get("OSGEO4W_ROOT", ""), QgsApplication.prefixPath()]
    environment = clean_environment(os.environ, qgis_folders)
    try:
        command = find_command(ProcessingConfig.getSetting(COMMAND_SETTING) or "", environment)
        feedback.pushCommandInfo(" ".join([command, *arguments]))
        return run_command([command, *arguments], environment, feedback)
    except CommandError as error:
        raise QgsProcessingException(str(error)) from error


class _Tool(QgsProcessingAlgorithm):
    """An algorithm whose name comes from its `title`, and its help from its docstring."""

    title = ""

    def name(self) -> str:
        return self.title.lower().replace(" ", "")

    def displayName(self) -> str:
        return self.title

    def shortHelpString(self) -> str:
        return "\n".join(" ".join(part.split()) for part in (self.__doc__ or "").split("\n\n"))

    def createInstance(self) -> _Tool:
        return type(self)()

    def ask_for_project(self) -> None:
        self.addParameter(QgsProcessingParameterFile("PROJECT", "Project file", extension="toml"))

    def project_file(self, parameters: Values, context: QgsProcessingContext) -> Path:
        return Path(self.parameterAsFile(parameters, "PROJECT", context)).absolute()


class RunProject(_Tool):
    """Turns the scans, plots and stands named in a project file into carbon per stand.

    The stand map is added to this project. The output folder also holds report.html, and
    project.qgz with every map. Without an output folder, the results go to 'results' beside
    the project file.
    """

    title = "Run project"

    def initAlgorithm(self, config: Values | None = None) -> None:
        self.ask_for_project()
        draws = "Draws for standard errors (empty: as in the project file)"
        self.addParameter(QgsProcessingParameterNumber("DRAWS", draws, optional=True, minValue=0))
        self.addParameter(QgsProcessingParameterBoolean("LOAD", "Load the results", True))
        self.addParameter(
            QgsProcessingParameterFolderDestination(
                "OUTPUT",
                "Output folder (skip: beside the project file)",
                optional=True,
                createByDefault=False,
            )
        )
        self.addOutput(QgsProcessingOutputVectorLayer("STANDS", "Stands"))
        self.addOutput(QgsProcessingOutputHtml("REPORT", "Report"))

    def processAlgorithm(
        self, parameters: Values, context: QgsProcessingContext, feedback: QgsProcessingFeedback
    ) -> Values:
        project = self.project_file(parameters, context)
        chosen = self.parameterAsFileOutput(parameters, "OUTPUT", context)
        folder = Path(chosen).absolute() if chosen else project.parent / "results"
        arguments = ["run", str(project), "-o", str(folder)]
        if parameters.get("DRAWS") not in (None, ""):
            arguments += ["--draws", str(self.parameterAsInt(parameters, "DRAWS", context))]
        if not _geocarbon(arguments, feedback):
            return {}
        stands = f"{folder / 'stands.gpkg'}|layername=stands"
        if self.parameterAsBoolean(parameters, "LOAD", context):
            for source, name in _main_layers(folder, stands).items():
                _load(source, name, context)
        return {"OUTPUT": str(folder), "STANDS": stands, "REPORT": str(folder / "report.html")}


def _main_layers(folder: Path, stands: str) -> dict[str, str]:
    """The sources and names of the stand map and of the map of cells that goes with it."""
    years = json.loads((folder / "summary.json").read_bytes())["years"]
    if len(years) == 1:
        name, what = f"c_living_{years[0]}", f"Living carbon in {years[0]}"
    else:
        name, what = "dc_total", f"Carbon change {years[0]}-{years[-1]}"
    return {stands: f"{what}, stands", str(folder / "maps" / f"{name}.tif"): f"{what}, cells"}


class CheckProject(_Tool):
    """Lists every problem of a project's inputs, in seconds, before a long run."""

    title = "Check project"

    def initAlgorithm(self, config: Values | None = None) -> None:
        self.ask_for_project()
        self.addOutput(QgsProcessingOutputBoolean("READY", "Ready to run"))

    def processAlgorithm(
        self, parameters: Values, context: QgsProcessingContext, feedback: QgsProcessingFeedback
    ) -> Values:
        project = self.project_file(parameters, context)
        return {"READY": _geocarbon(["check", str(project)], feedback)}


class GridMetrics(_Tool):
    """Height percentiles and canopy densities of LAS or LAZ tiles, as one raster with many bands.

    Give a folder of tiles, or one file; a virtual point cloud (.vpc) stands for all its tiles.
    A terrain model, if given, takes the place of the choice of ground.
    """

    title = "Grid metrics"
    returns = ("all", "first")
    grounds = (
        ("auto", "Automatic"),
        ("class", "The tiles' own ground class"),
        ("classify", "Find the ground"),
        ("none", "None: heights are already above the ground"),
    )

    def initAlgorithm(self, config: Values | None = None) -> None:
        folder = QgsProcessingParameterFile.Behavior.Folder
        clouds = "Point clouds (*.las *.laz *.vpc *.LAS *.LAZ)"
        real = QgsProcessingParameterNumber.Type.Double
        grounds = [label for _, label in self.grounds]
        for parameter in (
            QgsProcessingParameterFile("TILES", "Folder of tiles", folder, optional=True),
            QgsProcessingParameterFile("FILE", "Or one file", optional=True, fileFilter=clouds),
            QgsProcessingParameterNumber("CELL", "Cell size (m)", real, 15.26, minValue=0.01),
            QgsProcessingParameterEnum("RETURNS", "Returns", list(self.returns), defaultValue=0),
            QgsProcessingParameterEnum("GROUND", "Ground", grounds, defaultValue=0),
            QgsProcessingParameterRasterLayer("DTM", "Terrain model", optional=True),
            QgsProcessingParameterCrs("CRS", "CRS of files that carry none", optional=True),
            QgsProcessingParameterRasterDestination("OUTPUT", "Metrics"),
        ):
            self.addParameter(parameter)

    def processAlgorithm(
        self, parameters: Values, context: QgsProcessingContext, feedback: QgsProcessingFeedback
    ) -> Values:
        given = [self.parameterAsFile(parameters, name, context) for name in ("TILES", "FILE")]
        tiles = [str(Path(source).absolute()) for source in given if source]
        if not tiles:
            raise QgsProcessingException("Choose a folder of tiles, or one file.")
        out = self.parameterAsOutputLayer(parameters, "OUTPUT", context)
        arguments = ["metrics", *tiles, "-o", out, *self._options(parameters, context)]
        if not _geocarbon(arguments, feedback):
            return {}
        _keep_style(out, context)
        return {"OUTPUT": out}

    def _options(self, parameters: Values, context: QgsProcessingContext) -> list[str]:
        ground, _ = self.grounds[self.parameterAsEnum(parameters, "GROUND", context)]
        terrain = self.parameterAsRasterLayer(parameters, "DTM", context)
        crs = self.parameterAsCrs(parameters, "CRS", context)
        options = {
            "--cell": self.parameterAsDouble(parameters, "CELL", context),
            "--returns": self.returns[self.parameterAsEnum(parameters, "RETURNS", context)],
            "--ground": ground if terrain is None else terrain.source(),
        }
        if crs.isValid():
            options["--crs"] = crs.authid() if crs.authid().startswith("EPSG:") else crs.toWkt()
        return [f"{name}={value}" for name, value in options.items()]
