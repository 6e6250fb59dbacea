//! Checks a track's datagrams, follows its sender through restarts, and gives each its times.

use std::sync::{Arc, Mutex};
use std::time::Duration;

use cool_jazz::time::Time;
use rtp_types::RtpPacket;

use super::Fragment;
use super::sequence::{Arrival, Header, Sequence};
use super::timeline::{self, Timeline};
use crate::stats::Counts;

pub(crate) struct Receiver {
    /// The session's, and this track's number in it.
    timeline: Arc<Mutex<Timeline>>,
    track: usize,
    payload_type: u8,
    sequence: Sequence,
    /// Counts the runs of datagrams.
    run: u64,
    /// A datagram that may be the first of a new run.
    probation: Option<(Header, Vec<u8>)>,
    counts: Arc<Counts>,
}

impl Receiver {
    pub(crate) fn new(
        (timeline, track): (Arc<Mutex<Timeline>>, usize),
        payload_type: u8,
        jitter: Duration,
        counts: Arc<Counts>,
    ) -> Self {
        let sequence = Sequence::new(jitter);
        Self { timeline, track, payload_type, sequence, run: 0, probation: None, counts }
    }

    /// Gives the fragments that are to be held, each with its release time.
    pub(crate) fn receive(&mut self, datagram: Vec<u8>, now: Time) -> Vec<(Time, Fragment)> {
        let mut held = Vec::new();
        if timeline::is_rtcp(&datagram) {
            self.timeline.lock().unwrap().on_rtcp(self.track, &datagram);
        } else {
            self.counts.network.packets.add(1);
            self.accept(datagram, now, &mut held);
        }
        held
    }

    /// Lets the next datagram begin a run.
    pub(crate) fn restart(&mut self) {
        self.sequence.restart();
        self.run += 1;
        self.timeline.lock().unwrap().restart(self.track);
    }

    fn accept(&mut self, bytes: Vec<u8>, now: Time, held: &mut Vec<(Time, Fragment)>) {
        let (counts, packet) = (&self.counts.network, RtpPacket::parse(&bytes).ok());
        let Some(packet) = packet.filter(|packet| packet.payload_type() == self.payload_type)
        else {
            return counts.malformed.add(1);
        };
        let (sequence, timestamp) = (packet.sequence_number(), packet.timestamp());
        let header = Header { ssrc: packet.ssrc(), sequence, timestamp };

        match (self.sequence.classify(header, now), self.probation.take()) {
            (Arrival::OutOfSequence, Some((first, first_bytes))) if first.is_near(header) => {
                counts.restarts.add(1);
                self.restart();
                self.accept(first_bytes, now, held);
                self.accept(bytes, now, held);
            }
            (arrival, stray) => {
                counts.malformed.add(stray.is_some().into());
                match arrival {
                    Arrival::OutOfSequence => self.probation = Some((header, bytes)),
                    Arrival::Duplicate => counts.duplicates.add(1),
                    Arrival::TooLate => counts.late.add(1),
                    Arrival::Hold(number, release) => {
                        let mut timeline = self.timeline.lock().unwrap();
                        let pts = timeline.position_of(self.track, header, now - Time::ZERO);
                        let (has_marker, payload) = (packet.marker_bit(), packet.payload().into());
                        let number = (self.run, number);
                        held.push((
                            release,
                            Fragment { number, timestamp, pts, has_marker, payload },
                        ));
                    }
                }
            }
        }
    }
}
