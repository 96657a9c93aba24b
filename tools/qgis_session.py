"""The plugin's tests, which qgis_test.py runs inside QGIS, in a folder of the demo's files."""

import faulthandler
import os
import re
import sys
import time
import traceback
from contextlib import suppress
from pathlib import Path

import processing
import pyplugin_installer
from processing.core.ProcessingConfig import ProcessingConfig
from processing.core.ProcessingResults import resultsList
from qgis.core import (
    Qgis,
    QgsApplication,
    QgsCoordinateReferenceSystem,
    QgsFeature,
    QgsFeatureRequest,
    QgsGeometry,
    QgsPointCloudLayer,
    QgsProcessingContext,
    QgsProcessingException,
    QgsProcessingFeedback,
    QgsProject,
    QgsProviderRegistry,
    QgsRasterLayer,
    QgsRectangle,
    QgsVectorFileWriter,
    QgsVectorLayer,
)
from qgis.PyQt.QtCore import QMetaObject, Qt, QTimer, QUrl
from qgis.PyQt.QtGui import QStandardItem
from qgis.PyQt.QtWidgets import QListView, QTextEdit, QToolButton

HERE = Path.cwd()
PROJECT = QgsProject.instance()
TEMPORARY = "TEMPORARY_OUTPUT"
HAS_PDAL = "pdal" in QgsProviderRegistry.instance().providerList()


class Feedback(QgsProcessingFeedback):
    """Keeps what a run says, and calls `on_activity` with each activity."""

    def __init__(self, on_activity=lambda feedback, text: None):
        super().__init__()
        self.activities, self.lines, self.on_activity = [], [], on_activity

    def setProgressText(self, text):
        self.activities.append(text)
        self.on_activity(self, text)

    def pushConsoleInfo(self, text):
        self.lines.append(text)

    pushWarning = pushConsoleInfo


def at(name):
    return str(HERE / name)


def run(name, feedback=None, **values):
    return processing.runAndLoadResults(f"pdalreg:{name}", values, feedback=feedback or Feedback())


def failure(name, feedback=None, **values):
    """The message of a run that must fail, and load nothing."""
    context = QgsProcessingContext()
    context.setProject(PROJECT)
    try:
        processing.run(f"pdalreg:{name}", values, feedback=feedback or Feedback(), context=context)
    except QgsProcessingException as error:
        assert not context.layersToLoadOnCompletion()
        print(f"    {error}")
        assert "\n" not in str(error).strip()
        return str(error)
    raise AssertionError("it did not fail")


def loaded(kind):
    return [layer for layer in PROJECT.mapLayers().values() if isinstance(layer, kind)]


def dems():
    return [PROJECT.addMapLayer(QgsRasterLayer(at(f"{n}.tif"), n)) for n in ("fixed", "moving")]


def text_layer(name):
    query = "?delimiter=,&xField=easting&yField=northing&crs=EPSG:32632"
    uri = bytes(QUrl.fromLocalFile(at(name)).toEncoded()).decode() + query
    return QgsVectorLayer(uri, name, "delimitedtext")


def add_tile(dialog, path):
    """Tick a file in the list of tiles, as "Add File(s)" does."""
    dialog.mainWidget().wrappers["tiles"].wrappedWidget().findChildren(QToolButton)[-1].click()
    tiles = dialog.findChild(QListView, "mSelectionList")
    item = QStandardItem(path)
    item.setData(path, Qt.UserRole)
    item.setCheckState(Qt.Checked)
    tiles.model().appendRow(item)
    QMetaObject.invokeMethod(tiles.parent(), "selectionChanged")
    QMetaObject.invokeMethod(tiles.parent(), "acceptPanel")


def run_dialog(name, tile=None, **values):
    """Press Run in the real dialog, and return its log."""
    dialog = processing.createAlgorithmDialog(f"pdalreg:{name}", values)
    ended = []
    dialog.algorithmFinished.connect(lambda *_: ended.append(True))
    dialog.show()
    if tile:
        add_tile(dialog, tile)
    dialog.runButton().click()
    deadline = time.monotonic() + 120
    while not (ended and dialog.runButton().isEnabled()):
        assert time.monotonic() < deadline, "the dialog's run did not end"
        QgsApplication.processEvents()
        time.sleep(0.02)
    log = dialog.findChild(QTextEdit, "txtLog").toPlainText()
    dialog.close()
    return log


def test_an_untouched_dialog_gives_no_option():
    from pdalreg_qgis.forms import read_forms

    dems()
    for form in read_forms():
        dialog = processing.createAlgorithmDialog(f"pdalreg:{form.command}")
        shown = {name: one.parameterValue() for name, one in dialog.mainWidget().wrappers.items()}
        context = QgsProcessingContext()
        context.setProject(PROJECT)
        values = dialog.algorithm()._values(shown, context)
        options = {one.name: values[one.name] for one in form.fields if not one.is_destination}
        arguments = form.arguments(options)
        assert arguments[:2] == [form.command, "--"], arguments
        dialog.close()


def test_align_in_the_dialog_loads_its_raster_residuals_and_report():
    fixed, moving = dems()
    points = PROJECT.addMapLayer(text_layer("checkpoints.csv"))
    reports, title = len(resultsList.getResults()), '--force "Höhe" $HOME'
    log = run_dialog("align", fixed=fixed, moving=moving, check=points, title=title)
    assert "Accepted" in log and "judging the result" in log, log
    assert sorted(one.name() for one in loaded(QgsRasterLayer)) == ["aligned", "fixed", "moving"]
    assert [one.featureCount() for one in loaded(QgsVectorLayer)] == [40, 40], log
    (page,) = resultsList.getResults()[reports:]
    assert "$HOME" in Path(page.filename).read_text(encoding="utf-8")


def test_a_rejection_in_the_dialog_shows_its_reason_and_loads_nothing():
    fixed, moving = dems()
    log = run_dialog("align", fixed=fixed, moving=moving, max_shift=0.01, output=at("no.tif"))
    assert "Rejected: " in log and "0.01" in log.rpartition("Rejected: ")[2], log
    assert "Traceback" not in log, log
    assert len(PROJECT.mapLayers()) == 2 and not Path("no.tif").exists()


def test_align_takes_clouds_and_control():
    feedback = Feedback()
    values = {"fixed": at("control.csv"), "moving": at("aligned.laz"), "output": TEMPORARY}
    made = run("align", feedback, **values, residuals=TEMPORARY)
    assert made["output"].endswith(".laz") and Path(made["output"]).stat().st_size
    assert [one.featureCount() for one in loaded(QgsVectorLayer)] == [20]
    assert len(loaded(QgsPointCloudLayer)) == HAS_PDAL
    assert HAS_PDAL or "cannot open" in feedback.lines[-1]


def test_align_takes_a_mask_and_a_chain():
    mask = QgsVectorLayer("Polygon?crs=EPSG:32632", "mask", "memory")
    corner = QgsFeature()
    corner.setGeometry(QgsGeometry.fromRect(QgsRectangle(465000, 5100000, 465030, 5100030)))
    mask.dataProvider().addFeature(corner)
    clouds = {"fixed": at("fixed.laz"), "moving": at("moving.laz"), "output": at("out.laz")}
    feedback = Feedback()
    run("align", feedback, **clouds, unstable=mask, chain="icp+vertical-shift", sample=5000)
    assert feedback.lines[0].startswith("Accepted: icp+vertical-shift"), feedback.lines
    assert feedback.activities and Path("out.laz").exists()


def test_apply_takes_a_name_with_a_dash():
    Path("-moving.tif").write_bytes(Path("moving.tif").read_bytes())
    run("apply", transform=at("report.json"), data="-moving.tif", output=at("applied.tif"))
    assert [one.name() for one in loaded(QgsRasterLayer)] == ["applied"]


def test_change_loads_its_raster():
    fixed, moving = dems()
    crs = QgsCoordinateReferenceSystem("EPSG:32632")
    run("change", fixed=fixed, moving=moving, output=TEMPORARY, fixed_crs=crs, calibrate=False)
    assert PROJECT.mapLayersByName("change")[0].bandCount() > 1


def test_check_takes_one_layer_of_a_file_and_a_memory_layer():
    options = QgsVectorFileWriter.SaveVectorOptions()
    for options.layerName in ("checkpoints", "control"):
        layer = text_layer(f"{options.layerName}.csv")
        write = QgsVectorFileWriter.writeAsVectorFormatV3
        write(layer, at("both.gpkg"), PROJECT.transformContext(), options)
        options.actionOnExistingFile = QgsVectorFileWriter.CreateOrOverwriteLayer
    memory = text_layer("checkpoints.csv").materialize(QgsFeatureRequest().setLimit(7))
    for points, count in ((at("both.gpkg|layername=control"), 20), (memory, 7)):
        PROJECT.clear()
        run("check", survey=at("aligned.laz"), checkpoints=points, residuals=TEMPORARY)
        (layer,) = loaded(QgsVectorLayer)
        assert layer.featureCount() == count and layer.crs().authid() == "EPSG:32632"
        assert all(abs(one["dz"]) < 0.2 for one in layer.getFeatures() if one["used"])
        assert 465000 < layer.extent().center().x() < 465200


def test_strips_in_the_dialog_adjusts_and_loads_the_separation():
    log = run_dialog("strips", tile=at("strips.laz"), output=at("adjusted"), model="shift")
    assert Path("adjusted/strips.laz").exists(), log
    assert [one.name() for one in loaded(QgsRasterLayer)] == ["separation"], log


def test_bad_input_gives_one_line():
    Path("broken.laz").write_text("not a cloud")
    assert "broken.laz" in failure("check", survey=at("broken.laz"), checkpoints=at("control.csv"))
    points = text_layer("control.csv")
    values = {"survey": at("fixed.tif"), "checkpoints": points, "residuals": at("control.csv")}
    assert "is an input" in failure("check", **values)


def test_a_missing_command_names_the_setting():
    ProcessingConfig.setSettingValue("PDALREG_COMMAND", at("absent"))
    assert "Providers" in failure("check", survey=at("fixed.tif"), checkpoints=at("control.csv"))


def children():
    """The other processes that work in this test's folder."""
    found = []
    for process in Path("/proc").glob("[0-9]*"):
        with suppress(OSError):
            if (process / "cwd").readlink() == HERE:
                found.append(int(process.name))
    return set(found)


def test_cancelling_ends_the_workers_and_leaves_no_output():
    files, before, running = set(HERE.iterdir()), children(), set()

    def cancel(feedback, activity):
        if activity.startswith("writing"):  # The tiles are written by now, and the report is not.
            running.update(children() - before)
            feedback.cancel()

    values = {"tiles": [at("strips.laz")], "output": at("stopped"), "model": "shift", "workers": 2}
    message = failure("strips", Feedback(cancel), **values, report_html=at("stopped.html"))
    time.sleep(0.5)
    print(f"    {len(running)} processes were running")
    assert "Cancelled" in message and len(running) > 1 and not running & children()
    assert set(HERE.iterdir()) == files


def test_cancelling_kills_a_command_that_does_not_stop():
    Path("busy").write_text(
        "#!/bin/sh\ntrap '' TERM\ntouch .partial-0\necho progress: x\nsleep 99\n"
    )
    Path("busy").chmod(0o755)
    ProcessingConfig.setSettingValue("PDALREG_COMMAND", at("busy"))
    files, before = set(HERE.iterdir()), children()
    feedback = Feedback(lambda feedback, _: feedback.cancel())
    failure("apply", feedback, transform="report.json", data="moving.tif", output=at("fixed.tif"))
    time.sleep(0.5)
    assert children() <= before and set(HERE.iterdir()) == files


def save_screenshot(path):
    fixed, moving = dems()
    dialog = processing.createAlgorithmDialog("pdalreg:align", {"fixed": fixed, "moving": moving})
    dialog.resize(900, 760)
    dialog.show()
    for _ in range(20):
        QgsApplication.processEvents()
    assert dialog.grab().save(path)


def main():
    faulthandler.dump_traceback_later(600, exit=True, file=2)  # A message box would wait forever.
    failed = 0
    try:
        pyplugin_installer.instance().installFromZipFile(os.environ["TEST_ZIP"])
        assert len(QgsApplication.processingRegistry().providerById("pdalreg").algorithms()) == 5
        print(f"QGIS {Qgis.QGIS_VERSION}, {'with' if HAS_PDAL else 'without'} a reader for LAZ")
        # As QGIS's launchers do on Windows and macOS. The command fails if it inherits them.
        os.environ["PYTHONHOME"] = at("absent")
        tests = {name: one for name, one in globals().items() if name.startswith("test_")}
        for name in filter(re.compile(os.environ["TEST_ONLY"]).search, tests):
            PROJECT.clear()
            ProcessingConfig.setSettingValue("PDALREG_COMMAND", os.environ["TEST_COMMAND"])
            try:
                tests[name]()
                print(f"passed {name}", flush=True)
            except Exception:
                failed += 1
                print(f"FAILED {name}\n{traceback.format_exc()}", flush=True)
        if os.environ["TEST_SCREENSHOT"]:
            PROJECT.clear()
            save_screenshot(os.environ["TEST_SCREENSHOT"])
        if not failed:
            Path("passed").touch()
    except Exception:
        print(traceback.format_exc())
    sys.stdout.flush()
    os._exit(0)  # Closing would ask whether to save the project.


QTimer.singleShot(0, main)
