"""A photograph's position is written only on request, wherever its file kept it."""

import struct
from xml.etree import ElementTree

import numpy as np
import pytest
import tifffile
from PIL import Image, PngImagePlugin

import jaxconv as jc
from jaxconv.cli import main

PIXELS = np.arange(256, dtype="B").reshape(16, 16)
PLACE = "47,22.6N"
XMP = f"""<?xpacket begin="" id="W5M0MpCehiHzreSzNTczkc9d"?><x:xmpmeta xmlns:x="adobe:ns:meta/">
<rdf:RDF xmlns:rdf="r"><rdf:Description xmlns:exif="e" xmlns:dc="d" xmlns:photoshop="p"
 exif:GPSLatitude="{PLACE}" dc:Opacity="7"><dc:rights>Müller</dc:rights>
<photoshop:City>{PLACE}</photoshop:City><exif:GPSLongitude>{PLACE}</exif:GPSLongitude>
</rdf:Description></rdf:RDF></x:xmpmeta><?xpacket end="w"?>""".encode()


def exif(in_gps=False, **notes):
    block = Image.Exif()
    block[271] = "Maker"
    if in_gps:
        block[0x8825] = {1: "N", 2: (47.0, 22.0, 36.0), 18: PLACE}
    block[0x8769] = {0x8827: 400, 0x927C: notes.get("maker", b"lens")}
    return block.tobytes()


def texts(key, value):
    info = PngImagePlugin.PngInfo()
    info.add_text("Title", "Maker")
    info.add_text(key, value)
    return info


PICTURES = {
    "gps.jpg": {"exif": exif(in_gps=True)},
    "gps.png": {"exif": exif(in_gps=True)},
    "maker.jpg": {"exif": exif(maker=PLACE.encode())},
    "xmp.jpg": {"exif": exif(), "xmp": XMP},
    "broken-xmp.jpg": {"exif": exif(), "xmp": XMP[:-60]},
    "converted.png": {"pnginfo": texts("exif:GPSLatitude", PLACE)},
    "comment.png": {"pnginfo": texts("Comment", f"GPS position {PLACE}")},
    "profile.png": {"pnginfo": texts("Raw profile type iptc", PLACE)},
}
TIFFS = {
    "xmp.tif": {"extratags": [(700, 1, len(XMP), XMP), (271, "s", 0, "Maker")]},
    "fiji.tif": {"imagej": True, "metadata": {"Info": f"Maker\nGPS Latitude = {PLACE}\n"}},
    "described.tif": {"description": f"Maker\nlatitude {PLACE}", "metadata": None},
}


def holds(path, text):
    return any(text.encode(code) in path.read_bytes() for code in ("ascii", "utf-16-le"))


@pytest.mark.parametrize("name", [*PICTURES, *TIFFS])
@pytest.mark.parametrize("keep", [False, True])
def test_the_position_goes_and_the_rest_stays(name, keep, tmp_path):
    source, target = tmp_path / name, tmp_path / f"new-{name}"
    if name in TIFFS:
        tifffile.imwrite(source, PIXELS, **TIFFS[name])
    else:
        Image.fromarray(PIXELS).save(source, **PICTURES[name])
    jc.files.write(target, jc.files.read(source), keep_location=keep)
    assert holds(target, PLACE) == keep and holds(target, "Maker")


def test_the_rest_of_xmp_and_exif_is_still_readable(tmp_path):
    Image.fromarray(PIXELS).save(tmp_path / "a.jpg", exif=exif(in_gps=True), xmp=XMP)
    jc.files.write(tmp_path / "b.jpg", jc.files.read(tmp_path / "a.jpg"))
    with Image.open(tmp_path / "b.jpg") as image:
        description = ElementTree.fromstring(image.info["xmp"])[0][0]
        assert image.getexif().get_ifd(0x8769) == {0x8827: 400}
    assert description.attrib == {"{d}Opacity": "7"}
    assert [child.text for child in description] == ["Müller"]
    assert struct.pack(">4I", 47, 1, 22, 1) not in (tmp_path / "b.jpg").read_bytes()


@pytest.mark.parametrize("command", ["blur", "deblur --method tikhonov --lam 1"])
def test_commands_copy_it_only_on_request(command, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    Image.fromarray(PIXELS).save("a.jpg", exif=exif(in_gps=True))
    words = f"{command} a.jpg --psf BOX --boundary reflexive".split()
    assert main([*words, "-o", "b.png"]) == 0 and "--keep-location" in capsys.readouterr().out
    assert main([*words, "-o", "c.png", "--keep-location"]) == 0
    assert not holds(tmp_path / "b.png", PLACE) and holds(tmp_path / "c.png", PLACE)
