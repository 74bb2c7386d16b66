"""A review as one self-contained HTML page."""

import base64
import html
import importlib.resources

from uqdesign.report._review import Section
from uqdesign.report._style import PANEL_INCHES, NotebookFigure, Panel, draw
from uqdesign.report._svg import as_svg
from uqdesign.support import html_blocks


def as_page(title: str, sections: list[Section]) -> str:
    title = html.escape(title)
    style = importlib.resources.files(__package__).joinpath("page.css").read_text("utf-8")
    body = "\n".join(map(_section, sections))
    return (
        '<!DOCTYPE html>\n<html lang="en">\n<head>\n<meta charset="utf-8">\n'
        '<meta name="viewport" content="width=device-width, initial-scale=1">\n'
        f'<link rel="icon" href="data:,">\n<title>{title}</title>\n'
        f"<style>\n{style}</style>\n</head>\n<body>\n<h1>{title}</h1>\n{body}\n</body>\n</html>\n"
    )


def _section(section: Section) -> str:
    parts = [f"<h2>{html.escape(section.title)}</h2>"]
    if section.verdict:
        verdict, *findings = map(html.escape, section.verdict)
        kind = verdict.partition(":")[0].lower()
        items = "".join(f"<li>{text}</li>" for text in findings)
        parts.append(f'<div class="verdict {kind}"><p>{verdict}</p><ul>{items}</ul></div>')
    for part in section.content:
        parts.append(_images(part) if isinstance(part, list) else html_blocks([part]))
    return "<section>{}</section>".format("\n".join(parts))


def _images(panels: list[Panel]) -> str:
    """A picture for each panel, so that a narrow screen can stack them."""
    images = []
    for panel in panels:
        picture = NotebookFigure(figsize=PANEL_INCHES, layout="constrained")
        axes = picture.add_subplot()
        draw(panel, axes)
        source = "data:image/svg+xml;base64," + base64.b64encode(as_svg(picture)).decode()
        images.append(
            f'<img alt="{html.escape(axes.get_title() or axes.get_xlabel())}" src="{source}">'
        )
    return f'<div class="plots">{"".join(images)}</div>'
