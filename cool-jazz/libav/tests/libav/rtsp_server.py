"""Serves an MP4 of H.264 and AAC on loopback at /film, prints the port, and ends with its standard input."""

import sys

import gi

gi.require_version("Gst", "1.0")
gi.require_version("GstRtsp", "1.0")
gi.require_version("GstRtspServer", "1.0")
from gi.repository import GLib, Gst, GstRtsp, GstRtspServer

Gst.init(None)
film = GstRtspServer.RTSPMediaFactory()
film.set_protocols(GstRtsp.RTSPLowerTrans.TCP)
film.set_launch(
    f"( filesrc location={sys.argv[1]} ! qtdemux name=file"
    " file.video_0 ! queue ! rtph264pay name=pay0 pt=96"
    " file.audio_0 ! queue ! rtpmp4gpay name=pay1 pt=97 )"
)
server = GstRtspServer.RTSPServer(address="127.0.0.1", service="0")
server.get_mount_points().add_factory("/film", film)
server.attach(None)
print(server.get_bound_port(), flush=True)

loop = GLib.MainLoop()
GLib.io_add_watch(sys.stdin.fileno(), GLib.PRIORITY_DEFAULT, GLib.IO_HUP, lambda *_: loop.quit())
loop.run()
