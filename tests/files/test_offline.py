"""A data file cannot reach the network or run code. The only server named here is our own, on loopback."""

import socket

import pytest
from scenes import CUBE, write

import deepmorph_nb as dm
from deepmorph_nb.files.offline import gdal_settings, open_vetted

BAND = '<VRTDataset rasterXSize="18" rasterYSize="12"><VRTRasterBand band="1"{}</VRTRasterBand></VRTDataset>'
SOURCE = '><SimpleSource><SourceFilename relativeToVRT="1">{}</SourceFilename></SimpleSource>'
SERVICE = (
    '<GDAL_WMS><Service name="TMS"><ServerUrl>{url}/${{z}}</ServerUrl></Service><DataWindow><UpperLeftX>0</UpperLeftX>'
    "<UpperLeftY>1</UpperLeftY><LowerRightX>1</LowerRightX><LowerRightY>0</LowerRightY><TileLevel>0</TileLevel>"
    "</DataWindow><Timeout>1</Timeout></GDAL_WMS>"
)


def vrt(source):
    return BAND.format(SOURCE.format(source))


@pytest.fixture
def url(monkeypatch):
    monkeypatch.setenv("GDAL_HTTP_TIMEOUT", "1")
    with socket.create_server(("127.0.0.1", 0)) as server:
        yield f"http://127.0.0.1:{server.getsockname()[1]}"
        server.setblocking(False)
        with pytest.raises(BlockingIOError):
            server.accept()


@pytest.mark.parametrize(
    "files",
    [
        {"a.vrt": vrt("/vsicurl/{url}/a.tif")},
        {"a.vrt": vrt("{url}/a.tif")},
        {"a.vrt": vrt("&#47;vsicurl_streaming/{url}/a.tif")},
        {"a.vrt": vrt('NETCDF:"{url}/a.nc":x')},
        {"a.vrt": vrt("b.vrt"), "b.vrt": vrt("/vsizip//vsicurl/{url}/a.zip/a.tif")},
        {"a.vrt": vrt("b.xml"), "b.xml": SERVICE},
        {"named_like_a.tif": vrt("/vsicurl/{url}/a.tif")},
        {"a.xml": SERVICE},
        {"scene.tif": None, "scene.tif.msk": vrt("{url}/a.tif")},
    ],
)
def test_no_file_reaches_the_server(files, url, tmp_path):
    write(tmp_path / "scene.tif", CUBE)
    for name, text in files.items():
        if text:
            (tmp_path / name).write_text(text.format(url=url))
    for read in (dm.read_scene, dm.read_labels, lambda like: dm.write_geotiff(tmp_path / "b.tif", CUBE[..., 0], like)):
        with pytest.raises(ValueError, match="may not reach the network"):
            read(tmp_path / next(iter(files)))


def test_gdal_settings_alone_stop_a_remote_source(url, tmp_path):
    (tmp_path / "a.vrt").write_text(vrt(f"/vsicurl/{url}/a.tif"))
    with pytest.raises(OSError), gdal_settings():
        open_vetted(tmp_path / "a.vrt").read()


def test_no_python_is_run(tmp_path, monkeypatch):
    monkeypatch.setenv("GDAL_VRT_ENABLE_PYTHON", "YES")
    code = f"open({str(tmp_path / 'ran')!r}, 'w')\ndef f(*a, **k): pass"
    function = "<PixelFunctionType>f</PixelFunctionType><PixelFunctionLanguage>Python</PixelFunctionLanguage>"
    derived = f' subClass="VRTDerivedRasterBand">{function}<PixelFunctionCode>{code}</PixelFunctionCode>'
    (tmp_path / "a.vrt").write_text(BAND.format(derived))
    with pytest.raises(ValueError, match="Python code"):
        dm.read_scene(tmp_path / "a.vrt")
    assert not (tmp_path / "ran").exists()
