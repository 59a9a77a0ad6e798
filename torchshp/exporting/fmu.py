"""An emulator as a Functional Mock-up Unit of FMI 2.0, with its sources and a library for this platform."""

import hashlib
import io
import json
import os
import re
import shlex
import shutil
import subprocess
import tempfile
import uuid
import zipfile
from pathlib import Path
from xml.etree.ElementTree import Element, SubElement, indent, tostring

import fmpy
from fmpy.validation import validate_fmu

from torchshp import __version__
from torchshp.alerts import warn
from torchshp.exporting import c_source
from torchshp.exporting.description import Description


def files(description: Description, path: Path) -> dict[Path, bytes]:
    name = c_source.identifier(path)
    source = c_source.sources(description, name)[0]
    guid = f"{{{uuid.UUID(bytes=hashlib.sha256(source.encode()).digest()[:16])}}}"
    start = c_source.numbers(description.points[0].numpy())
    texts = {
        "modelDescription.xml": _model_description(description, name, guid),
        "sources/emulator.c": source,
        "sources/all.c": c_source.filled("fmi2.c.in", name=name, guid=guid, start=start),
        "resources/description.json": json.dumps(description.as_data(), indent=1),
    }
    content = io.BytesIO()
    with tempfile.TemporaryDirectory() as folder, zipfile.ZipFile(content, "w", zipfile.ZIP_DEFLATED) as archive:
        for member, text in texts.items():
            archive.writestr(member, text)
        archive.extractall(folder)
        if library := _compiled(Path(folder)):
            archive.writestr(f"binaries/{fmpy.platform}/{name}{fmpy.sharedLibraryExtension}", library)
    if problems := validate_fmu(content):
        raise ValueError(f"The unit would not be valid: {problems[0]} Rename that input or output, or export to C.")
    return {path: content.getvalue()}


def _compiled(folder: Path) -> bytes | None:
    compiler = shlex.split(os.environ.get("CC") or "cc")
    if shutil.which(compiler[0]) is None:
        warn("There is no C compiler, so the unit holds only its sources. Set CC, or let the importing tool build it.")
        return None
    headers = Path(fmpy.__file__).parent / "c-code"
    options = ["-std=c99", "-O2", "-shared", "-fPIC", "-fvisibility=hidden", "-DDISABLE_PREFIX", f"-I{headers}"]
    command = [*compiler, *options, "sources/all.c", "-lm", "-o", "library"]
    done = subprocess.run(command, cwd=folder, capture_output=True, text=True, check=False)
    if done.returncode:
        raise OSError(
            f"{compiler[0]} could not compile the unit. Set CC to another compiler. It said: {done.stderr[-600:]}"
        )
    return (folder / "library").read_bytes()


def _model_description(description: Description, name: str, guid: str) -> str:
    root = Element("fmiModelDescription", fmiVersion="2.0", modelName=name, guid=guid, numberOfEventIndicators="0")
    root.set("generationTool", f"torchshp {__version__}")
    for kind in ("ModelExchange", "CoSimulation"):
        interface = SubElement(root, kind, modelIdentifier=name, canNotUseMemoryManagementFunctions="true")
        SubElement(SubElement(interface, "SourceFiles"), "File", name="all.c")
    interface.set("canHandleVariableCommunicationStepSize", "true")
    variables = SubElement(root, "ModelVariables")
    taken: set[str] = set()

    def add(title: str, reference: int, causality: str, meaning: str) -> Element:
        title = _as_xml(title)
        while title in taken:
            title += "_"
        taken.add(title)
        given = {
            "name": title,
            "valueReference": str(reference),
            "causality": causality,
            "description": _as_xml(meaning),
        }
        return SubElement(variables, "ScalarVariable", given)

    for j, (each, start) in enumerate(zip(description.inputs, description.points[0].tolist(), strict=True)):
        levels = ", ".join(f"{k} for {level}" for k, level in enumerate(each.levels))
        meaning = levels or f"The runs go from {each.lower:g} to {each.upper:g}."
        SubElement(add(each.name, j, "input", meaning), "Real", start=repr(start))
    outputs = [(each, "The predicted mean") for each in description.outputs]
    outputs += [(f"{each}_sd", "Its standard deviation") for each in description.outputs]
    for k, (title, meaning) in enumerate(outputs, len(description.inputs)):
        SubElement(add(title, k, "output", meaning), "Real")
    flag = add("outside", 0, "output", "Whether an input is outside the range of the runs")
    flag.set("variability", "discrete")
    SubElement(flag, "Boolean")
    structure = SubElement(root, "ModelStructure")
    for unknowns in (SubElement(structure, "Outputs"), SubElement(structure, "InitialUnknowns")):
        for index in range(len(description.inputs), len(variables)):
            SubElement(unknowns, "Unknown", index=str(index + 1))
    indent(root)
    return '<?xml version="1.0" encoding="UTF-8"?>\n' + tostring(root, "unicode")


def _as_xml(text: str) -> str:
    """XML has no way to hold a control character."""
    return re.sub(r"[\x00-\x1f\ufffe\uffff]", " ", text)
