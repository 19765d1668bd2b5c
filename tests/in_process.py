"""A papermill engine that runs a notebook in this process, whose imports are already paid for."""

import io
import os
import traceback
from contextlib import redirect_stdout

import matplotlib.pyplot
import nbformat
from papermill.engines import Engine, papermill_engines

matplotlib.use("Agg")


def show_figures():
    """Draws and closes each open figure, as Jupyter does after a cell."""
    for number in (pyplot := matplotlib.pyplot).get_fignums():
        pyplot.figure(number).draw_without_rendering()
    pyplot.close("all")


class InProcess(Engine):
    @classmethod
    def execute_managed_notebook(cls, manager, kernel_name, **_):
        namespace, folder = {"__name__": "__main__", "In": []}, os.getcwd()
        for cell in (cell for cell in manager.nb.cells if cell.cell_type == "code"):
            namespace["In"].append(cell.source)
            try:
                with redirect_stdout(io.StringIO()) as printed:
                    exec(cell.source, namespace)
                show_figures()
            except Exception as error:
                details = {"ename": type(error).__name__, "evalue": str(error), "traceback": [traceback.format_exc()]}
                cell.outputs = [nbformat.v4.new_output("error", **details)]
                break
            cell.outputs = [nbformat.v4.new_output("stream", text=printed.getvalue())]
        os.chdir(folder)


papermill_engines.register("in_process", InProcess)
