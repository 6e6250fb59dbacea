//! Session descriptions (RFC 8866), as ffmpeg writes them.

use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use base64::Engine;
use base64::engine::general_purpose::STANDARD_NO_PAD;

use crate::codec::audio::{self, RATES};
use crate::codec::{h264, nal};
use crate::media::{AudioCodec, AudioFormat, PcmFormat, VideoFormat};
use crate::source::{Clip, Feed, Track, choose};

/// Where and how one track arrives.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct MediaDescription {
    pub(crate) address: SocketAddr,
    pub(crate) payload_type: u8,
    /// Timestamp ticks in a second.
    pub(crate) clock_rate: u32,
    pub(crate) payload: Payload,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Payload {
    H264,
    Aac { period: Duration },
    Samples { frame_bytes: usize },
}

/// One payload type that an `m=` line offers.
struct Offer<'a> {
    address: SocketAddr,
    payload_type: u8,
    encoding: String,
    clock_rate: u32,
    channels: u16,
    parameters: &'a str,
}

/// ffmpeg prints a line `SDP:` first, which ends up in files.
pub(crate) fn is_description(text: &str) -> bool {
    !text.contains('\0') && lines(text).any(|line| line == "v=0" || line.starts_with("c=IN "))
}

pub(crate) fn parse(text: &str) -> Result<Clip> {
    let lines: Vec<_> = lines(text).collect();
    let sections: Vec<_> = lines.chunk_by(|_, line| !line.starts_with("m=")).collect();
    let session = sections.first().filter(|lines| !lines[0].starts_with("m="));
    let offers = |kind: &'static str| {
        let media = sections.iter().filter(move |lines| lines[0].starts_with(kind));
        media.flat_map(|lines| {
            let payload_types = lines[0].split_whitespace().skip(3);
            payload_types.map(|number| offer(session.unwrap_or(&&[][..]), lines, number))
        })
    };
    let video = choose(offers("m=video").map(|offer| video(&offer?)));
    Clip::new(video, choose(offers("m=audio").map(|offer| sound(&offer?))))
}

fn lines(text: &str) -> impl Iterator<Item = &str> {
    text.trim_start_matches('\u{feff}').split(['\r', '\n']).map(str::trim)
}

fn offer<'a>(session: &[&'a str], lines: &[&'a str], number: &str) -> Result<Offer<'a>> {
    let bad = |line: &str| format!("cannot make sense of `{line:.80}`");
    let fields: Vec<_> = lines[0].split_whitespace().collect();
    let port = fields[1].parse().ok().with_context(|| bad(lines[0]))?;
    ensure!(port != 0, "its port is 0");
    let protocol = fields[2];
    ensure!(
        matches!(protocol, "RTP/AVP" | "RTP/AVPF"),
        "{protocol:.40} is not supported, only RTP/AVP"
    );
    let payload_type = number.parse().ok().filter(|&n| n < 128).with_context(|| bad(lines[0]))?;

    let connection = lines.iter().chain(session).find(|line| line.starts_with("c="));
    let connection = connection.context("there is no `c=` line with an address to listen on")?;
    let host = connection.split_whitespace().nth(2).and_then(|host| host.split('/').next());
    let ip: IpAddr = match host.with_context(|| bad(connection))? {
        "localhost" => Ipv4Addr::LOCALHOST.into(),
        host => host.parse().ok().with_context(|| format!("`{host:.80}` is not an IP address"))?,
    };
    ensure!(!ip.is_multicast(), "multicast is not supported");

    let attribute = |name: &str| {
        let values =
            lines.iter().filter_map(|line| line.strip_prefix(name)?.split_once([' ', '\t']));
        values.filter(|(of, _)| *of == number).map(|(_, value)| value.trim()).next()
    };
    let map = match (attribute("a=rtpmap:"), payload_type) {
        (Some(map), _) => map,
        (None, 0) => "PCMU/8000",
        (None, 8) => "PCMA/8000",
        (None, 10) => "L16/44100/2",
        (None, 11) => "L16/44100",
        (None, other) => bail!("payload type {other} is not supported"),
    };
    let mut parts = map.split('/');
    let encoding = parts.next().unwrap_or_default().to_ascii_uppercase();
    let clock_rate = parts.next().and_then(|rate| rate.parse().ok()).filter(|r| RATES.contains(r));
    let clock_rate = clock_rate.with_context(|| bad(map))?;
    let channels = parts.next().unwrap_or("1").parse().ok().with_context(|| bad(map))?;
    let (address, parameters) = (SocketAddr::new(ip, port), attribute("a=fmtp:").unwrap_or(""));
    Ok(Offer { address, payload_type, encoding, clock_rate, channels, parameters })
}

fn video(offer: &Offer<'_>) -> Result<Track<VideoFormat>> {
    ensure!(offer.encoding == "H264", "{:.40} is not supported, only H.264", offer.encoding);
    let is_interleaved = offer.parameter("packetization-mode") == Some("2");
    ensure!(!is_interleaved, "interleaved H.264 is not supported");
    let format = match offer.parameter("sprop-parameter-sets").filter(|sets| !sets.is_empty()) {
        None => VideoFormat::default(),
        Some(sets) => {
            let units =
                sets.split(',').map(|unit| STANDARD_NO_PAD.decode(unit.trim_end_matches('=')));
            let units = units.collect::<Result<Vec<_>, _>>().context("bad sprop-parameter-sets")?;
            h264::format(nal::join(units))?
        }
    };
    // Release times put live pictures in order, so the decoder holds none back.
    Ok(offer.track(VideoFormat { reorder_frames: 0, ..format }, Payload::H264))
}

fn sound(offer: &Offer<'_>) -> Result<Track<AudioFormat>> {
    let (codec, sample_bytes) = match offer.encoding.as_str() {
        "L16" => (AudioCodec::L16, 2),
        "PCMU" => (AudioCodec::Pcmu, 1),
        "MPEG4-GENERIC" => return aac(offer),
        other => bail!("{other:.40} is not supported, only AAC-LC, L16 and PCMU"),
    };
    let pcm = PcmFormat { rate: offer.clock_rate, channels: offer.channels };
    ensure!(matches!(pcm.channels, 1 | 2), "only mono and stereo are supported");
    let frame_bytes = sample_bytes * usize::from(pcm.channels);
    Ok(offer.track(AudioFormat { codec, pcm }, Payload::Samples { frame_bytes }))
}

fn aac(offer: &Offer<'_>) -> Result<Track<AudioFormat>> {
    let is_hbr = offer.parameter("mode").is_some_and(|mode| mode.eq_ignore_ascii_case("AAC-hbr"));
    ensure!(is_hbr, "this packing of AAC is not supported, only mode=AAC-hbr");
    let hex = offer.parameter("config").context("the AAC stream has no `config`")?;
    let byte = |at| u8::from_str_radix(hex.get(at..at + 2)?, 16).ok();
    let config = (0..hex.len()).step_by(2).map(byte).collect::<Option<_>>();
    let format = audio::aac_format(config.context("the AAC `config` is not hexadecimal")?)?;
    let period = format.pcm.duration_of(audio::AAC_FRAMES);
    Ok(offer.track(format, Payload::Aac { period }))
}

impl Offer<'_> {
    fn parameter(&self, wanted: &str) -> Option<&str> {
        let mut pairs = self.parameters.split(';').filter_map(|pair| pair.split_once('='));
        pairs
            .find(|(name, _)| name.trim().eq_ignore_ascii_case(wanted))
            .map(|(_, value)| value.trim())
    }

    fn track<Format>(&self, format: Format, payload: Payload) -> Track<Format> {
        let Self { address, payload_type, clock_rate, .. } = *self;
        Track {
            format,
            feed: Feed::Live(MediaDescription { address, payload_type, clock_rate, payload }),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const SESSION: &str = include_str!("../../tests/data/clip.sdp");

    #[test]
    fn line_ends_and_what_surrounds_the_description_do_not_matter() {
        let unix = SESSION.replace('\r', "");
        let forms =
            [unix.replace('\n', "\r\n"), format!("SDP:\n{unix}\n"), format!("\u{feff}{unix}")];
        for text in forms.iter().chain([&unix.replace('\n', " \r"), &unix]) {
            assert!(is_description(text));
            let clip = parse(text).unwrap();
            let addresses: Vec<_> = clip.media().map(|medium| medium.address.to_string()).collect();
            assert_eq!(addresses, ["127.0.0.1:5004", "127.0.0.1:5006"]);
            assert_eq!(clip.video.unwrap().format.size.width, 120);
            assert_eq!(clip.audio.unwrap().format.pcm, PcmFormat { rate: 8000, channels: 2 });
        }
    }

    #[test]
    fn what_cannot_be_played_is_named() {
        for (from, to, cause) in [
            ("H264/", "VP8/", "without video: VP8 is not supported"),
            ("MPEG4-GENERIC", "opus", "without sound: OPUS is not supported"),
            ("AAC-hbr", "AAC-lbr", "only mode=AAC-hbr"),
            ("5004", "70000", "cannot make sense of `m=video 70000"),
            ("5004", "0", "its port is 0"),
            ("/90000", "/0", "cannot make sense of `H264/0`"),
            ("RTP/AVP", "RTP/SAVP", "RTP/SAVP is not supported"),
            ("c=IN", "x=IN", "no `c=` line"),
            ("127.0.0.1", "camera", "`camera` is not an IP address"),
            ("127.0.0.1", "239.1.1.1/16", "multicast is not supported"),
        ] {
            let said = parse(&SESSION.replace(from, to)).map(|clip| clip.notice.unwrap());
            let said = said.unwrap_or_else(|error| error.to_string());
            assert!(said.contains(cause), "{said}");
        }
    }
}
