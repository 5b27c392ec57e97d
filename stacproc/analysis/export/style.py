"""A layer's colours as a QGIS style. QGIS applies the .qml file that has a raster's name."""

from xml.etree.ElementTree import Element, SubElement, indent, tostring

import numpy as np

from stacproc.products.layers import Layer


def qml(layer: Layer, band: int = 1) -> bytes | None:
    """The style of a raster that has the layer in this band. None if the layer has no colours."""
    if not layer.colours:
        return None
    root = Element("qgis", version="3.22", styleCategories="Symbology")
    renderer = SubElement(SubElement(root, "pipe"), "rasterrenderer", band=str(band), opacity="1")
    renderer.set("alphaBand", "-1")
    if layer.classes:
        renderer.set("type", "paletted")
        palette = SubElement(renderer, "colorPalette")
        for code in layer.classes:
            entry = {"value": str(code.value), "color": str(code.colour), "label": code.title}
            SubElement(palette, "paletteEntry", entry, alpha="255")
    else:
        low, high = map(str, layer.display_range)
        renderer.attrib |= {"type": "singlebandpseudocolor"}
        renderer.attrib |= {"classificationMin": low, "classificationMax": high}
        ramp = SubElement(SubElement(renderer, "rastershader"), "colorrampshader", clip="0")
        ramp.attrib |= {"colorRampType": "INTERPOLATED", "minimumValue": low, "maximumValue": high}
        unit = f" {layer.unit}" if layer.unit else ""
        SubElement(
            ramp, "rampLegendSettings", suffix=unit, useContinuousLegend="1", orientation="2"
        )
        stops = np.linspace(*layer.display_range, len(layer.colours))
        for value, colour in zip(stops, layer.colours, strict=True):
            stop = {"value": f"{value:g}", "color": colour, "label": f"{value:g}{unit}"}
            SubElement(ramp, "item", stop, alpha="255")
    indent(root)
    return tostring(root) + b"\n"
