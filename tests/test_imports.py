from graphlib import CycleError, TopologicalSorter

import grimp
import pytest


def test_no_modules_import_each_other_in_a_circle():
    """Imports inside functions, and those for type checking alone, count too."""
    graph = grimp.build_graph("ecap_dask", cache_dir=None)
    imports = {module: graph.find_modules_directly_imported_by(module) for module in graph.modules}
    assert "ecap_dask.errors" in imports["ecap_dask.settings"]
    try:
        TopologicalSorter(imports).prepare()
    except CycleError as error:
        pytest.fail("Import circle: " + " -> ".join(reversed(error.args[1])))
