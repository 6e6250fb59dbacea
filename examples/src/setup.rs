//! Opens all that the pipeline needs, before its clock starts.

use std::fs::File;
use std::io::{self, BufWriter};
use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use cool_jazz::Handle;
use cool_jazz::net::UdpSocket;
use futures::{StreamExt, stream};
use rustix::net::sockopt::set_socket_recv_buffer_size;

use crate::options::Options;
use crate::output::dump::{Wav, Y4m};
use crate::output::sound::{self, AudioSink};
use crate::output::{target, window};
use crate::pipeline::{Config, Stream};
use crate::source::{self, Clip, demo};
use crate::stages::control::Controls;
use crate::stages::dump::{Dump, cannot_write};
use crate::stages::priority::{self, PRESENT};
use crate::stages::receive::Datagrams;
use crate::terminal;

/// A key frame comes in one burst. The kernel grants as much of this as it allows.
const SOCKET_BUFFER_BYTES: usize = 4 << 20;
const MAX_DATAGRAM_BYTES: usize = 1 << 16;

pub(crate) fn streams(options: &Options) -> Result<Vec<Stream>> {
    let Options { files, weights, .. } = options;
    let (given, wanted) = (weights.len(), files.len().max(1));
    ensure!(
        given == 0 || given == wanted,
        "--weights needs one for each file: {wanted}, not {given}"
    );
    if files.is_empty() {
        return Ok(vec![Stream::new("cool-jazz", demo::make()?)]);
    }
    let open = |(number, path): (usize, &PathBuf)| {
        let name = name(path);
        let clip = clip(path, &name, options)?;
        ensure!(!(clip.is_live() && options.fast), "{name}: a live stream cannot be played --fast");
        Ok(Stream { weight: weights.get(number).copied().unwrap_or(1), ..Stream::new(&name, clip) })
    };
    files.iter().enumerate().map(open).collect()
}

/// An address is shown without its password.
fn name(path: &Path) -> String {
    let name = path.display().to_string();
    let host = name.strip_prefix("rtsp://").and_then(|rest| rest.rsplit_once('@'));
    host.map(|(_, host)| format!("rtsp://{host}")).unwrap_or(name)
}

#[cfg_attr(not(feature = "libav"), expect(unused_variables))]
fn clip(path: &Path, name: &str, options: &Options) -> Result<Clip> {
    #[cfg(feature = "libav")]
    if source::libav::takes(path) {
        let clip = source::libav::open(path)?;
        let is_pipe =
            |it: &source::libav::Input| it.access == cool_jazz_pipeline::Access::Sequential;
        ensure!(
            !(options.compare && clip.libav().is_some_and(is_pipe)),
            "{name}: a pipe can be read only once, so it cannot be played --compare"
        );
        return Ok(clip);
    }
    source::open(path).with_context(|| name.to_owned())
}

pub(crate) fn config(options: &Options, streams: &[Stream]) -> Config {
    Config {
        is_paced: !options.fast,
        latency: Duration::from_millis(options.latency),
        duration: options.duration,
        has_status_line: terminal::has_status_line() && !options.fast,
        ..Config::new(streams)
    }
}

/// Opens the sockets, the dumps and the devices. It gives what the user should be told.
pub(crate) fn open(
    runtime: &Handle,
    options: &Options,
    streams: &[Stream],
    config: &mut Config,
    control: &Controls,
) -> Result<Vec<String>> {
    let mut notices: Vec<_> = streams.iter().filter_map(notice).collect();
    config.sockets = listen(streams)?;

    let (y4m, wav) = (options.dump_video.as_deref(), options.dump_audio.as_deref());
    let video = streams.iter().find_map(|stream| stream.clip.video.as_ref());
    if (y4m.is_some() && video.is_none()) || (wav.is_some() && config.pcm.is_none()) {
        bail!("nothing to dump: {}", notices.join("; "));
    }
    check_outputs(options)?;
    if let (Some(video), Some(path)) = (video, y4m) {
        config.video_dump = Some(create_dump(path, |file| Ok(Y4m::new(file, &video.format)))?);
    }
    if let (Some(pcm), Some(path)) = (config.pcm, wav) {
        config.audio_dump = Some(create_dump(path, |file| Wav::new(file, pcm))?);
    }

    if video.is_some() && !options.headless {
        let thread = runtime.thread("window").priority(PRESENT).weight(priority::weight(PRESENT));
        let viewport = config.viewport.clone();
        match window::open(thread, title(options, streams), viewport, control.clone()) {
            Ok(window) => config.window = Some(window),
            Err(why) => notices.push(format!("no window: {why}")),
        }
    }
    match config.pcm.filter(|_| !(options.headless || options.fast)).map(sound::open) {
        Some(Ok(device)) => config.audio_sink = AudioSink::Real(device),
        Some(Err(why)) => notices.push(format!("no sound device, so one is simulated ({why})")),
        None => {}
    }
    let media = streams.iter().flat_map(|stream| stream.clip.media());
    let addresses: Vec<_> = media.map(|medium| medium.address.to_string()).collect();
    if !addresses.is_empty() {
        notices.push(format!("listening on {}", addresses.join(", ")));
    }
    Ok(notices)
}

fn notice(stream: &Stream) -> Option<String> {
    stream.clip.notice.as_ref().map(|notice| format!("{}: {notice}", stream.name))
}

fn title(options: &Options, streams: &[Stream]) -> String {
    if options.compare {
        let preemption = if options.cooperative { "without" } else { "with" };
        return format!("{}, {preemption} preemption", options.policy);
    }
    let names = streams.iter().filter_map(|stream| stream.name.rsplit('/').next());
    names.collect::<Vec<_>>().join(", ")
}

/// Binds each track's address, and if it is free the next port up, where sender reports come.
fn listen(streams: &[Stream]) -> Result<Vec<(SocketAddr, Datagrams)>> {
    let mut sockets = Vec::new();
    for Stream { name, clip, .. } in streams {
        for address in clip.media().map(|medium| medium.address) {
            let socket =
                bind(address).with_context(|| format!("{name}: cannot listen on {address}"));
            sockets.push((address, socket?));
        }
    }
    let reports = sockets.iter().filter_map(|&(address, _)| {
        Some((address, bind(SocketAddr::new(address.ip(), address.port().checked_add(1)?)).ok()?))
    });
    let reports: Vec<_> = reports.collect();
    sockets.extend(reports);
    Ok(sockets)
}

fn bind(address: SocketAddr) -> io::Result<Datagrams> {
    let socket = std::net::UdpSocket::bind(address)?;
    set_socket_recv_buffer_size(&socket, SOCKET_BUFFER_BYTES)?;
    let state = (UdpSocket::from_std(socket)?, vec![0; MAX_DATAGRAM_BYTES]);
    let datagrams = stream::unfold(state, |(socket, mut buffer)| async {
        let datagram = socket.recv_from(&mut buffer).await;
        Some((datagram.map(|(length, _)| buffer[..length].to_vec()), (socket, buffer)))
    });
    Ok(datagrams.boxed())
}

/// All are checked before any is emptied, so that a refused run destroys nothing.
fn check_outputs(options: &Options) -> Result<()> {
    let mut in_use: Vec<_> = options.files.iter().map(PathBuf::as_path).collect();
    if in_use.contains(&Path::new("-")) {
        in_use.push(Path::new("/dev/stdin"));
    }
    let Options { dump_video, dump_audio, trace, .. } = options;
    for output in [(dump_video, target::Y4M), (dump_audio, target::WAV), (trace, target::TRACE)] {
        let (Some(path), kind) = output else { continue };
        target::check(path, kind, &in_use).with_context(|| cannot_write(path))?;
        in_use.push(path);
    }
    Ok(())
}

fn create_dump<W>(
    path: &Path,
    writer: impl FnOnce(BufWriter<File>) -> Result<W>,
) -> Result<Dump<W>> {
    let file = File::create(path).with_context(|| cannot_write(path))?;
    let writer = writer(BufWriter::new(file)).with_context(|| cannot_write(path))?;
    Ok(Dump { writer, path: path.to_owned() })
}
