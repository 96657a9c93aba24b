"""The Processing provider with its one setting, and the plugin that registers it."""

from __future__ import annotations

from processing.core.ProcessingConfig import ProcessingConfig, Setting
from qgis.core import QgsApplication, QgsProcessingProvider

from .algorithm import Algorithm
from .forms import read_forms

COMMAND_SETTING = "PDALREG_COMMAND"


def _command_setting() -> str:
    return str(ProcessingConfig.getSetting(COMMAND_SETTING) or "")


class Provider(QgsProcessingProvider):
    """The toolbox's group of our algorithms."""

    def id(self) -> str:
        return "pdalreg"

    def name(self) -> str:
        return "PDAL Registration"

    def load(self) -> bool:
        ProcessingConfig.settingIcons[self.name()] = self.icon()
        label = "Path of pdalreg (empty: find it on PATH)"
        ProcessingConfig.addSetting(Setting(self.name(), COMMAND_SETTING, label, ""))
        ProcessingConfig.readSettings()
        self.refreshAlgorithms()
        return True

    def unload(self) -> None:
        ProcessingConfig.removeSetting(COMMAND_SETTING)

    def loadAlgorithms(self) -> None:
        for form in read_forms():
            self.addAlgorithm(Algorithm(form, _command_setting))


class Plugin:
    """What QGIS starts. `qgis_process` calls `initProcessing`, and the desktop `initGui`."""

    def __init__(self) -> None:
        self._provider: Provider | None = None

    def initProcessing(self) -> None:
        if self._provider is None:
            self._provider = Provider()
            QgsApplication.processingRegistry().addProvider(self._provider)

    def initGui(self) -> None:
        self.initProcessing()

    def unload(self) -> None:
        if self._provider is not None:
            QgsApplication.processingRegistry().removeProvider(self._provider)
            self._provider = None
