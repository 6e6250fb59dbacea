//! Takes in a session's datagrams, and gives each its position and its release time.

use std::sync::Arc;
use std::time::Duration;

use cool_jazz::time::{self, Time};
use cool_jazz::{Context, Flow, Handler, Port, Result};
use rtp_types::RtpPacket;

use super::TrackKind;
use crate::playout::Playout;
use crate::rtp::Fragment;
use crate::rtp::sequence::{Arrival, Header, Sequence};
use crate::rtp::timeline::{self, Timeline};
use crate::source::MediaDescription;
use crate::stats::Counts;

pub(crate) struct Datagram {
    pub(crate) track: usize,
    pub(crate) bytes: Vec<u8>,
}

pub(crate) struct Receive {
    pub(crate) tracks: Vec<TrackReceiver>,
    pub(crate) timeline: Timeline,
    /// From a datagram's release until its content is presented.
    pub(crate) lead: Duration,
    pub(crate) playout: Playout,
    pub(crate) counts: Arc<Counts>,
}

pub(crate) struct TrackReceiver {
    kind: TrackKind,
    payload_type: u8,
    sequence: Sequence,
    /// Counts the runs of datagrams. A restart begins one, and so does the end of a pause.
    run: u64,
    paused_for: Duration,
    /// A datagram that may be the first of a new run.
    probation: Option<(Header, Vec<u8>)>,
    defragment: Port<Fragment>,
}

impl TrackReceiver {
    pub(crate) fn new(
        kind: TrackKind,
        medium: MediaDescription,
        sequence: Sequence,
        defragment: Port<Fragment>,
    ) -> Self {
        let (payload_type, paused_for) = (medium.payload_type, Duration::ZERO);
        Self { kind, payload_type, sequence, run: 0, paused_for, probation: None, defragment }
    }
}

impl Handler for Receive {
    type Message = Datagram;

    async fn handle(&mut self, datagram: Datagram, _: &mut Context<Datagram>) -> Result<Flow> {
        let Datagram { track, bytes } = datagram;
        if timeline::is_rtcp(&bytes) {
            self.timeline.on_rtcp(track, &bytes);
        } else if !self.playout.is_paused() {
            if self.tracks[track].paused_for != self.playout.paused_for() {
                self.restart(track);
            }
            self.counts.network.packets.add(1);
            self.accept(track, bytes, time::now());
        }
        Ok(Flow::Continue)
    }
}

impl Receive {
    fn accept(&mut self, index: usize, bytes: Vec<u8>, now: Time) {
        let (track, counts) = (&mut self.tracks[index], &self.counts.network);
        let packet = RtpPacket::parse(&bytes).ok();
        let Some(packet) = packet.filter(|packet| packet.payload_type() == track.payload_type)
        else {
            return counts.malformed.add(1);
        };
        let (sequence, timestamp) = (packet.sequence_number(), packet.timestamp());
        let header = Header { ssrc: packet.ssrc(), sequence, timestamp };

        match (track.sequence.classify(header, now), track.probation.take()) {
            (Arrival::OutOfSequence, Some((first, first_bytes))) if first.is_near(header) => {
                counts.restarts.add(1);
                self.restart(index);
                self.accept(index, first_bytes, now);
                self.accept(index, bytes, now);
            }
            (arrival, stray) => {
                counts.malformed.add(stray.is_some().into());
                match arrival {
                    Arrival::OutOfSequence => track.probation = Some((header, bytes)),
                    Arrival::Duplicate => counts.duplicates.add(1),
                    Arrival::TooLate => counts.late.add(1),
                    Arrival::Hold(number, release) => {
                        let pts =
                            self.timeline.position_of(index, header, self.playout.position(now));
                        let (has_marker, payload) =
                            (packet.marker_bit(), packet.payload().to_vec());
                        let number = (track.run, number);
                        let fragment = Fragment { number, timestamp, pts, has_marker, payload };
                        let send = track.defragment.send(fragment).release(release);
                        let send = send.deadline(release + self.lead).priority(track.kind.priority);
                        // One track must not hold up the other. What does not fit counts as lost.
                        _ = send.label(track.kind.label).try_now();
                    }
                }
            }
        }
    }

    fn restart(&mut self, index: usize) {
        let track = &mut self.tracks[index];
        track.sequence.restart();
        (track.run, track.paused_for) = (track.run + 1, self.playout.paused_for());
        self.timeline.restart(index);
    }
}
