"""What one block of an example prints, warns of and draws, as HTML and in that order."""

import base64
import html
import io
import warnings
from functools import partial

import matplotlib.pyplot as plt
import pandas as pd

plt.switch_backend("agg")
pd.set_option("display.width", 110, "display.max_columns", 20)  # the page's, not the terminal's


class CellOutput:
    """Collects from its creation until `close`. `emit` writes HTML into the page."""

    def __init__(self, emit):
        self.emit, self.text = emit, io.StringIO()
        self.print = partial(print, file=self.text)  # markdown-exec's own ignores sep=
        self.replaced = plt.show, warnings.showwarning
        plt.show, warnings.showwarning = self.show, self.warn
        warnings.filterwarnings("error", category=RuntimeWarning, module="stvcm")  # as in the tests

    def warn(self, message, category, *where):
        self.write_text()
        self.emit(f'<p class="warned">{category.__name__}: {html.escape(str(message))}</p>')

    def write_text(self):
        if text := self.text.getvalue().strip("\n"):
            self.emit(f'<pre class="printed"><code>{html.escape(text)}</code></pre>')
        self.text.seek(0)
        self.text.truncate()

    def show(self):
        self.write_text()
        for figure in map(plt.figure, plt.get_fignums()):
            figure.savefig(image := io.BytesIO(), format="png", dpi=130)
            source = "data:image/png;base64," + base64.b64encode(image.getvalue()).decode()
            titles = filter(None, [figure.get_suptitle(), *(ax.get_title() for ax in figure.axes)])
            alt, width = html.escape("; ".join(titles)), round(90 * figure.get_figwidth())
            self.emit(f'<p><img src="{source}" alt="{alt}" width="{width}"></p>')
        plt.close("all")

    def close(self):
        self.show()
        plt.show, warnings.showwarning = self.replaced
