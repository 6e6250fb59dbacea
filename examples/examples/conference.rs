//! A conference bridge: `cargo run --release --example conference`.
//!
//! 200 participants join and leave. Each sends a WAV stream in packets of 20 ms, and the library
//! that decodes it wants a blocking `Read`, so each decoder is a section. All feed one mixer.

use std::io::{BufReader, Cursor};
use std::time::Duration;

use cool_jazz::section::{Home, Section};
use cool_jazz::{Context, Flow, Handle, Handler, Port, Result, Runtime, time};
use futures::future::try_join_all;
use hound::{SampleFormat, WavReader, WavSpec, WavWriter};
use rustix::time::{ClockId, clock_gettime};

const PARTICIPANTS: usize = 200;
/// Time is counted in slots. A packet comes as its slot begins, and must be mixed as it ends.
const SLOT: Duration = Duration::from_millis(20);
const SLOT_SAMPLES: usize = 160;
const JOINS_PER_SLOT: usize = 8;
const SLOTS_STAYED: usize = 75;
const SLOTS: usize = PARTICIPANTS / JOINS_PER_SLOT + SLOTS_STAYED;
const FORMAT: WavSpec = WavSpec {
    channels: 1,
    sample_rate: 8000,
    bits_per_sample: 16,
    sample_format: SampleFormat::Int,
};

type Packet = Vec<u8>;

struct Frame {
    slot: usize,
    samples: Vec<i16>,
}

struct Mixer {
    mix: Vec<i32>,
    frames: usize,
    misses: usize,
}

impl Handler for Mixer {
    type Message = Frame;

    async fn handle(&mut self, frame: Frame, cx: &mut Context<Frame>) -> Result<Flow> {
        add(&mut self.mix, frame.slot, frame.samples);
        self.frames += 1;
        self.misses += usize::from(!cx.lateness().is_zero());
        Ok(Flow::Continue)
    }
}

/// Plain synchronous code. It is suspended inside the library whenever that runs out of bytes.
fn decode(s: &mut Section<Packet>, first_slot: usize, mixer: &Port<Frame>) -> Result<()> {
    let mut wav = WavReader::new(BufReader::new(s.reader()))?;
    for slot in first_slot.. {
        let samples = wav.samples().take(SLOT_SAMPLES).collect::<Result<Vec<_>, _>>()?;
        if samples.is_empty() {
            break;
        }
        // The frame inherits the deadline of the packet that was read last.
        mixer.send(Frame { slot, samples }).blocking()?;
    }
    Ok(())
}

/// Stands for the network: starts a decoder for each who joins, and delivers the packets.
async fn run_conference(
    runtime: Handle,
    pool: Option<Home>,
    calls: Vec<Vec<Packet>>,
) -> Result<Mixer> {
    let mixer = Mixer { mix: vec![0; SLOTS * SLOT_SAMPLES], frames: 0, misses: 0 };
    let mixer = runtime.thread("mixer").capacity(PARTICIPANTS).spawn(mixer)?;
    let (mut calls, mut active, mut handles) = (calls.into_iter(), Vec::new(), Vec::new());
    let mut begins = time::now();
    for slot in 0..SLOTS {
        time::sleep(begins).await;
        for packets in calls.by_ref().take(JOINS_PER_SLOT) {
            let mut thread = runtime.thread(format!("decode-{}", handles.len()));
            if let Some(pool) = &pool {
                thread = thread.home(pool);
            }
            let mixer = mixer.port();
            let (decoder, handle) = thread.spawn_section(move |s| decode(s, slot, &mixer))?.split();
            active.push((decoder, packets.into_iter()));
            handles.push(handle);
        }
        for (decoder, packets) in &mut active {
            let packet = packets.next().ok_or("a participant has outstayed the call")?;
            decoder.send(packet).deadline(begins + SLOT).await?;
        }
        active.retain(|(_, packets)| packets.len() > 0);
        begins += SLOT;
    }
    try_join_all(handles).await?;
    Ok(mixer.join().await?)
}

/// A sawtooth at a pitch of the participant's own.
fn voice(participant: usize) -> impl Iterator<Item = i16> {
    (0..SLOTS_STAYED * SLOT_SAMPLES).map(move |n| (n * (participant + 30) % 4096) as i16 - 2048)
}

fn packets(participant: usize) -> Result<Vec<Packet>> {
    let mut bytes = Vec::new();
    let mut wav = WavWriter::new(Cursor::new(&mut bytes), FORMAT)?;
    voice(participant).try_for_each(|sample| wav.write_sample(sample))?;
    wav.finalize()?;
    let (header, sound) = bytes.split_at(bytes.len() - 2 * SLOTS_STAYED * SLOT_SAMPLES);
    let mut packets: Vec<_> = sound.chunks(2 * SLOT_SAMPLES).map(<[u8]>::to_vec).collect();
    packets[0].splice(..0, header.iter().copied());
    Ok(packets)
}

fn add(mix: &mut [i32], slot: usize, samples: impl IntoIterator<Item = i16>) {
    for (sum, sample) in mix[slot * SLOT_SAMPLES..].iter_mut().zip(samples) {
        *sum += i32::from(sample);
    }
}

fn right_mix() -> Vec<i32> {
    let mut mix = vec![0; SLOTS * SLOT_SAMPLES];
    (0..PARTICIPANTS).for_each(|who| add(&mut mix, who / JOINS_PER_SLOT, voice(who)));
    mix
}

#[allow(unsafe_code)]
fn pool(runtime: &Handle) -> Result<Home> {
    // SAFETY: `decode` lends nothing through a thread-local, and nor does the library.
    Ok(unsafe { Home::pool(runtime, runtime.processors()) }?)
}

fn main() -> Result<()> {
    let runtime = Runtime::builder().build()?;
    let cpu_time = || Duration::try_from(clock_gettime(ClockId::ProcessCPUTime));
    println!("{PARTICIPANTS} participants on {} processors", runtime.processors());
    for (name, pool) in [("homes of their own", None), ("a pool", Some(pool(&runtime)?))] {
        let calls = (0..PARTICIPANTS).map(packets).collect::<Result<_>>()?;
        let (start, cpu_before) = (runtime.now(), cpu_time()?);
        let conference = runtime.spawn(run_conference(runtime.handle(), pool, calls))?;
        let Mixer { mix, frames, misses } = conference.blocking()??;
        let cpu = 100.0 * (cpu_time()? - cpu_before).div_duration_f64(runtime.now() - start);
        if mix != right_mix() {
            return Err("the mix is wrong".into());
        }
        println!("{name:18} {cpu:5.1}% of a CPU, {misses} of {frames} frames missed, mix correct");
    }
    Ok(())
}

#[test]
fn every_voice_is_mixed_in_its_slot() -> Result<()> {
    let simulation = Runtime::builder().processors(2).simulate(0)?;
    for pool in [None, Some(pool(&simulation)?)] {
        let calls = (0..PARTICIPANTS).map(packets).collect::<Result<_>>()?;
        let mixer = simulation.block_on(run_conference(simulation.handle(), pool, calls))??;
        assert_eq!((mixer.frames, mixer.misses), (PARTICIPANTS * SLOTS_STAYED, 0));
        assert!(mixer.mix == right_mix());
    }
    Ok(())
}
