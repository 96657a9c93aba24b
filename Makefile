# make setup   install everything under .venv, PDAL included
# make demo    align two made-up surveys with the command, then with a PDAL pipeline
# make test    lint, check types, build the manual and run the tests
# make lowest  run a few tests on the lowest versions that setup.cfg allows
# make conda   build the conda package and test it, in .venv/conda-package
# make qgis    build the QGIS plugin, into dist/, and test it in Debian's QGIS
# make docs    build the manual, into site/
# make data    fetch the real data that some tests read
# make bench   measure time and memory beside the peers, and write the table in the docs

PYTHON ?= python3
BIN := .venv/bin
WITH_CONDA_PDAL := tools/with-conda-pdal .venv
CONDA ?= $(firstword $(shell command -v micromamba || command -v mamba) conda)
DEMO := pdalreg-demo
LOWEST ?= .venv/lowest
LOWEST_TESTS ?= tests/test_public_api.py tests/preparation/test_selection.py tests/runtime \
    $(addprefix tests/io/test_,copc.py e57.py las.py other_readers.py pcd.py rasters.py)
OPEN3D_LIBRARIES := libegl1 libgl1 libgomp1 libusb-1.0-0
# A browser for the report, and a virtual screen with software OpenGL for the viewer.
TEST_PROGRAMS := chromium chromium-driver xvfb xauth xdotool libgl1-mesa-dri libglx-mesa0 libegl-mesa0
# The EGM96 geoid.
TEST_PROGRAMS += proj-data

# Our matrices are tall and thin: BLAS threads would only take cores from the test workers.
export OPENBLAS_NUM_THREADS := 1
export MKL_NUM_THREADS := 1
export PIP_DISABLE_PIP_VERSION_CHECK := 1

.PHONY: setup environment demo lint docs data test-programs conda-pdal test lowest conda qgis bench

# probreg compiles C++ for minutes, so it does that beside the rest.
setup: .venv/created
	@$(MAKE) --no-print-directory --jobs 2 environment .venv/probreg-built .venv/probreg

# Both scripts return at once when there is nothing to do. pip compiles no editable install.
environment: .venv/installed
	@tools/get-packages $(OPEN3D_LIBRARIES) || echo "Until then, whatever needs Open3D will fail."
	@tools/get-pdal .venv
	@$(BIN)/python -m compileall -q registration pdal_filters

# Each stamp is made last, so an interrupted step runs again.
.venv/created:
	@$(PYTHON) -c 'import ensurepip' 2>/dev/null || tools/get-packages python3-venv
	@$(BIN)/python -m pip --version >/dev/null 2>&1 || $(PYTHON) -m venv .venv
	@command -v g++ >/dev/null || tools/get-packages g++ || true
	@test -f "$$($(BIN)/python -c 'import sysconfig; print(sysconfig.get_path("include"))')/Python.h" \
	    || tools/get-packages python3-dev || true
	@touch $@

# With its own list of dependencies, probreg would put open3d over open3d-cpu, so the rest are here.
.venv/installed: .venv/created setup.cfg pyproject.toml
	$(BIN)/python -m pip install --quiet --editable '.[dev]' scikit-learn six transforms3d
	@touch $@

# These flags replace Python's own, so they must optimise. Debug symbols would slow the build.
.venv/probreg-built: PROBREG_FLAGS := -O1 -g0 -DNDEBUG
.venv/probreg-built: .venv/created
	@rm -rf $@ .venv/wheels
	CFLAGS='$(PROBREG_FLAGS)' CXXFLAGS='$(PROBREG_FLAGS)' \
	    $(BIN)/python -m pip wheel --quiet --no-deps --wheel-dir .venv/wheels 'probreg>=0.3.8' \
	    && touch $@ \
	    || echo "probreg could not be built, so its method is missing and its tests are skipped."

# It goes in last: pip would report its lack of open3d as an error of any install that followed.
.venv/probreg: .venv/probreg-built | environment
	@test ! -f $< || { $(BIN)/python -m pip install --quiet --no-deps .venv/wheels/*.whl && touch $@; }

demo: setup
	$(BIN)/pdalreg demo --output $(DEMO)
	@printf '\nThe same job in PDAL, cropped and thinned:\n'
	$(BIN)/pdal pipeline pipelines/crop-thin-align.json \
	    --stage.fixed.filename=$(DEMO)/fixed.laz \
	    --stage.moving.filename=$(DEMO)/moving.laz \
	    --stage.crop.bounds='([465005, 465115], [5100005, 5100115])' \
	    --stage.register.pdalargs='{"report": "$(DEMO)/pdal-report.json"}' \
	    --stage.output.filename=$(DEMO)/pdal-aligned.laz
	@$(BIN)/python tools/show_report.py $(DEMO)/pdal-report.json
	@echo "PDAL wrote $(DEMO)/pdal-aligned.laz and $(DEMO)/pdal-report.json."

lint: .venv/installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: .venv/installed
	NO_MKDOCS_2_WARNING=1 $(BIN)/mkdocs build --strict

data:
	@$(PYTHON) tools/get_data.py

test-programs: environment
	@tools/get-packages $(TEST_PROGRAMS) || echo "Until then, the tests that need them are skipped."

conda-pdal: .venv/installed
	@$(WITH_CONDA_PDAL) pdal --version

# The stages are tested on two versions of PDAL. Those of the methods all share one function, so the
# second version need not run each of them. Much of the set-up waits for downloads, hence four jobs.
test: .venv/created
	@$(MAKE) --no-print-directory --jobs 4 test-programs conda-pdal .venv/probreg-built .venv/probreg lint docs
	$(BIN)/pytest -n 2
	$(WITH_CONDA_PDAL) python -m pytest -n 2 tests/pdal_stages -k "not lowered_onto_a_dem and not a_method_aligns"

# Each >= becomes ==, in what we require and in the extra all.
$(LOWEST)/installed: setup.cfg
	$(PYTHON) -m venv --clear $(LOWEST)
	$(PYTHON) -c 'import configparser; c = configparser.ConfigParser(); c.read("setup.cfg"); print( \
	    (c["options"]["install_requires"] + c["options.extras_require"]["all"]).replace(">=", "=="))' \
	    > $(LOWEST)/requirements.txt
	$(LOWEST)/bin/python -m pip install --quiet --no-compile --requirement $(LOWEST)/requirements.txt \
	    copclib hypothesis laspy laszip pytest pytest-xdist
	@touch $@

lowest: $(LOWEST)/installed
	PYTHONPATH=$(CURDIR) $(LOWEST)/bin/python -m pytest $(LOWEST_TESTS)

# rattler-build tests the package in a new environment, with the recipe's requirements alone.
.venv/rattler-build/bin/rattler-build:
	$(CONDA) create --yes --quiet --prefix $(CURDIR)/.venv/rattler-build \
	    --override-channels --channel conda-forge rattler-build

conda: .venv/rattler-build/bin/rattler-build
	$< build --recipe conda/recipe.yaml --channel conda-forge --output-dir .venv/conda-package

qgis: environment
	@tools/get-packages qgis python3-qgis xvfb xauth
	$(BIN)/python tools/qgis_zip.py dist
	$(BIN)/python tools/qgis_test.py dist/pdalreg_qgis.zip

# The peers have an environment of their own, since they pin other versions of our libraries.
.venv/peers/installed:
	$(PYTHON) -m venv .venv/peers
	.venv/peers/bin/python -m pip install --quiet 'laspy[lazrs]' open3d-cpu py4dgeo small_gicp xdem
	@touch $@

bench: setup .venv/peers/installed
	$(BIN)/python benchmarks/speed.py --peer-python .venv/peers/bin/python
