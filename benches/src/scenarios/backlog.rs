//! Filling and draining a mailbox that delivers by urgency, with deadlines at random. The value is the
//! cost of a message among a million over that among 100,000: 1.2 if the whole grows as n log n and
//! memory is equally quick, and 10 if it grows as the square.

use std::time::{Duration, Instant};

use cool_jazz::Flow;
use cool_jazz::time::{self, Time};

use crate::measure::nanos_each;
use crate::runtimes::{Runtime, jazz};
use crate::scenario::{Entry, Sample, Scenario, Target};

pub(super) static SCALE_MAILBOX: Scenario = Scenario {
    name: "scale-mailbox",
    about: "a message through an urgency-ordered mailbox of a million over one of 100,000",
    unit: "times",
    entries: &[Entry::new(Runtime::CoolJazz, on_jazz).only_on(1)],
    targets: &[Target::AtMost(2.5)],
};

fn on_jazz(processors: usize) -> Sample {
    let [few, many] =
        [100_000, 1_000_000].map(|count| jazz::drive(processors, through(count)).value);
    Sample::new(many / few).with("ns of 100,000", few).with("ns of a million", many)
}

async fn through(count: u64) -> Sample {
    let thread =
        jazz::current().thread("sorted").capacity(usize::MAX).by_urgency().prepare().unwrap();
    let (port, first, start) =
        (thread.port(), time::now() + Duration::from_secs(1000), Instant::now());
    let mut random = 1u64;
    for _ in 0..count {
        random = random.wrapping_mul(6_364_136_223_846_793_005).wrapping_add(1);
        let deadline = first + Duration::from_nanos(random >> 32);
        port.send(deadline).deadline(deadline).try_now().unwrap();
    }
    drop(port);
    let thread = thread.spawn_fn((first, 0), async |(last, seen), deadline: Time, _| {
        assert!(std::mem::replace(last, deadline) <= deadline);
        *seen += 1;
        Ok(Flow::Continue)
    });
    assert_eq!(thread.join().await.unwrap().1, count);
    nanos_each(start.elapsed(), count)
}
