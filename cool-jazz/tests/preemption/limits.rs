//! Each limit of the system, raised one at a time from nothing: whatever is started either works or
//! gives an error that names the cause.

use std::collections::BTreeSet;
use std::fs::File;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::mpsc;

use cool_jazz::io::{AsyncReadExt, AsyncWriteExt, pipe};
use cool_jazz::{Grant, Runtime, blocking, section, time};
use futures::future::try_join;
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

use crate::child::in_child;
use crate::hog::*;
use crate::mocks::KERNEL_THREADS_LEFT;
use crate::support::*;
use crate::system;

fn allow(resource: Resource, most: u64) -> Outcome {
    Ok(setrlimit(resource, Rlimit { current: Some(most), ..getrlimit(resource) })?)
}

/// Needs a timer, a spare, the lookout and a home, in that order.
pub(crate) fn exercise(runtime: &Runtime) -> Outcome {
    let task = runtime.spawn(async {
        time::sleep(ms(1)).await;
        assert_eq!(blocking(|| 7), 7);
        let ((mut reader, mut writer), mut byte) = (pipe()?, [0]);
        try_join(reader.read_exact(&mut byte), writer.write_all(&[7])).await?;
        assert_eq!(section(move |_| Ok(byte)).await?, [7]);
        Ok(())
    })?;
    task.blocking()?
}

/// The errors, up to the first limit at which there is none. `limit` is given a higher number each time.
fn errors_below_enough(mut limit: impl FnMut(usize)) -> Vec<String> {
    let (mut errors, kernel_threads) = (BTreeSet::new(), system::kernel_threads().len());
    for allowed in 0.. {
        limit(allowed);
        match strict(2).build().map_err(Into::into).and_then(|runtime| exercise(&runtime)) {
            Ok(()) => break,
            Err(error) => errors.insert(error.to_string()),
        };
    }
    limit(20);
    wait_until(|| system::kernel_threads().len() == kernel_threads);
    errors.into_iter().collect()
}

#[test]
fn too_few_kernel_threads() {
    in_child(|| {
        let errors = errors_below_enough(|allowed| KERNEL_THREADS_LEFT.store(allowed, SeqCst));
        let cause = std::io::Error::from_raw_os_error(libc::EAGAIN);
        let actions = ["a home", "a processor", "polling for I/O", "the spawner", "the watchdog"];
        assert_eq!(errors, actions.map(|action| format!("cannot start {action}: {cause}")));
        Ok(())
    });
}

#[test]
fn too_few_descriptors() {
    in_child(|| {
        allow(Resource::Nofile, 64)?;
        let mut hoard = Vec::new();
        let errors = errors_below_enough(|allowed| {
            hoard.extend(std::iter::from_fn(|| File::open("/dev/null").ok()));
            hoard.truncate(hoard.len() - allowed);
        });
        let cause = std::io::Error::from_raw_os_error(libc::EMFILE);
        let actions = ["", "cannot open the reactor: ", "cannot start polling for I/O: "];
        assert_eq!(errors, actions.map(|action| format!("{action}{cause}")));
        Ok(())
    });
}

/// The runtime cannot open `/proc` to ask whether the handler sleeps.
#[test]
fn with_no_descriptor_to_spare_an_undeclared_block_still_loses_its_processor() {
    in_child(|| {
        let runtime = start(strict(1));
        allow(Resource::Nofile, 0)?;
        let ((send, sent), (set, is_set)) = (mpsc::channel(), Flag::pair());
        let urgent = || runtime.task("urgent").priority(1);
        let in_one_call = urgent().spawn(async move { sent.recv() })?;
        runtime.spawn(async move { send.send(()) })?;
        in_one_call.blocking()??;
        let in_short_sleeps = urgent().spawn(async move {
            while !is_set.is_set() {
                std::thread::sleep(ms(1));
            }
        })?;
        runtime.spawn(async move { set.set() })?;
        Ok(in_short_sleeps.blocking()?)
    });
}

/// The limit counts the timers of all of the user's processes, so it may take a while to be enough.
#[test]
fn too_few_pending_signals() {
    in_child(|| {
        let is_granted = |allowed| {
            allow(Resource::Sigpending, allowed).unwrap();
            let runtime = strict(2).build().unwrap();
            exercise(&runtime).unwrap();
            runtime.status().preemption == Grant::Granted
        };
        assert!(!is_granted(0));
        let most = getrlimit(Resource::Sigpending).maximum.unwrap_or(u64::MAX);
        let limits = (1..20).chain((5..32).map(|power| 1 << power));
        assert!(limits.map(|limit| most.min(limit)).any(is_granted));
        Ok(())
    });
}
