//! A conference bridge: `cargo run --release --example conference`.
//!
//! 200 participants join and leave. Each sends a WAV stream in packets of 20 ms, and the library
//! that decodes it wants a blocking `Read`, so each decoder is a section. All feed one mixer.

use std::io::{BufReader, Cursor};
use std::sync::mpsc;
use std::time::Duration;

use cool_jazz::{Handle, Result, Runtime, time};
use cool_jazz_pipeline::{Item, Pipeline, SectionIo, Stats};
use hound::{SampleFormat, WavReader, WavSpec, WavWriter};

const PARTICIPANTS: usize = 200;
/// Time is counted in slots. A packet comes as its slot begins, and must be mixed as it ends.
const SLOT: Duration = Duration::from_millis(20);
const SLOT_SAMPLES: usize = 160;
const JOINS_PER_SLOT: usize = 8;
const SLOTS_STAYED: usize = 75;
const CONNECTING_SLOTS: usize = 2;
const SLOTS: usize = PARTICIPANTS / JOINS_PER_SLOT + SLOTS_STAYED - 1;
const FORMAT: WavSpec = WavSpec {
    channels: 1,
    sample_rate: 8000,
    bits_per_sample: 16,
    sample_format: SampleFormat::Int,
};

type Packet = Vec<u8>;
type Samples = Vec<i16>;

/// Plain synchronous code. It is suspended inside the library whenever that runs out of bytes.
fn decode(io: &SectionIo<Packet, Samples>, first_slot: usize) -> Result<()> {
    let mut wav = WavReader::new(BufReader::new(io))?;
    for slot in first_slot.. {
        let samples = wav.samples().take(SLOT_SAMPLES).collect::<Result<Samples, _>>()?;
        if samples.is_empty() {
            break;
        }
        io.send(SLOT * slot as u32, samples)?;
    }
    Ok(())
}

/// Gives the mix, and the figures of the stages that make it.
async fn run_conference(runtime: Handle) -> Result<(Vec<i32>, Stats)> {
    let calls = (0..PARTICIPANTS).map(packets).collect::<Result<Vec<_>>>()?;
    let (pipeline, (speaker, heard)) = (Pipeline::new(&runtime, SLOT), mpsc::channel());
    let (inputs, voices) = pipeline.join("gather");
    voices.for_each("mix", move |voices| {
        let mut block = vec![0; SLOT_SAMPLES];
        voices.value.into_iter().for_each(|samples| add(&mut block, 0, samples));
        Ok(speaker.send(block)?)
    });
    let run = pipeline.start()?;

    for (who, packets) in calls.into_iter().enumerate() {
        // Each connects a few slots before it speaks, so that the mixer knows to wait for it.
        let first_slot = CONNECTING_SLOTS + who / JOINS_PER_SLOT;
        time::sleep(run.control().clock().time_of(SLOT * (who / JOINS_PER_SLOT) as u32)).await;
        let packets =
            (first_slot as u32..).zip(packets).map(|(slot, it)| Item::new(SLOT * slot, it));
        run.attach(|pipeline| {
            let network = pipeline.iter(&format!("receive-{who}"), packets);
            inputs.add(network.section(&format!("decode-{who}"), move |io| decode(io, first_slot)));
        })?;
    }
    drop(inputs);
    let stats = run.finish().await?;
    Ok((heard.try_iter().flatten().collect(), stats))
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

fn main() -> Result<()> {
    let runtime = Runtime::builder().build()?;
    let (mix, stats) = runtime.block_on(run_conference(runtime.handle()))?;
    let (late, frames) = (stats["gather"].dropped, PARTICIPANTS * SLOTS_STAYED);
    println!("{PARTICIPANTS} participants on {} processors", runtime.processors());
    println!("{late} of {frames} frames came too late for the mix");
    if late == 0 && mix != right_mix() {
        return Err("the mix is wrong".into());
    }
    Ok(())
}

#[test]
fn every_voice_is_mixed_in_its_slot() -> Result<()> {
    let simulation = Runtime::builder().processors(2).simulate(0)?;
    let (mix, stats) = simulation.block_on(run_conference(simulation.handle()))??;
    assert_eq!((stats["gather"].dropped, stats["mix"].latency.map(|it| it.late)), (0, Some(0)));
    assert!(mix == right_mix());
    Ok(())
}
