//! Fills in what a trace cannot show: the work that the recorded run never got to, and which waits are for a fixed time.

use std::collections::{HashMap, HashSet};

use super::script::{Job, Script, Step, Thread};
use crate::trace::Nanos;

/// A job with more waits is a loop that serves what comes from outside, at the times when it comes.
const FEW_WAITS: usize = 4;
/// A sleep or a deadline of a given length is about a multiple of this, where one until a given time is not.
const ROUND: Nanos = 100_000;

#[derive(Default)]
pub(super) struct Life {
    pub(super) start: Option<Nanos>,
    pub(super) end: Option<Nanos>,
    pub(super) has_rested: bool,
    pub(super) is_waiting: bool,
    pub(super) is_joined: bool,
    /// When it last began to wait for a lock.
    pub(super) lock_wait: Nanos,
}

pub(super) fn all(script: &mut Script, lives: &[Life]) {
    let early = (0..lives.len()).filter(|&id| lives[id].start.is_none());
    script.arrivals.splice(..0, early.map(|id| (0, Step::Spawn(id))));
    mark_busy_threads(script, lives);
    choose_delays(script);
    choose_relative_deadlines(script);
    add_unknown_work(script, lives);
}

/// A background load has only the work that it was given time for, but would have taken more.
fn mark_busy_threads(script: &mut Script, lives: &[Life]) {
    let mut has_deadlines = vec![false; lives.len()];
    script.jobs.iter().for_each(|job| has_deadlines[job.thread] |= job.deadline.is_some());
    for ((thread, life), has_deadlines) in script.threads.iter_mut().zip(lives).zip(has_deadlines) {
        let end = life.end.unwrap_or(script.end);
        let is_lifelong = end - thread.start.min(end) >= script.end / 10 * 8;
        thread.busy_until = (is_lifelong && !life.has_rested && !has_deadlines).then_some(end);
    }
}

/// The names under which nearly all of the `lengths` are round.
fn round_ones<'a>(lengths: impl Iterator<Item = (&'a String, Nanos)>) -> HashSet<String> {
    let mut counts = HashMap::<_, (usize, usize)>::new();
    for (name, length) in lengths {
        let (round, all) = counts.entry(name).or_default();
        let short_by = (ROUND - length % ROUND) % ROUND;
        (*round, *all) = (*round + usize::from(short_by < ROUND / 4), *all + 1);
    }
    counts
        .into_iter()
        .filter(|(_, (round, all))| round * 10 >= all * 9)
        .map(|(name, _)| name.clone())
        .collect()
}

/// A request's deadline counts from when the server has read it. In a simulation all times are round, and tell nothing.
fn choose_relative_deadlines(Script { threads, jobs, is_simulated, .. }: &mut Script) {
    let lead = |it: &Thread| {
        Some(jobs[it.first].deadline?.saturating_sub(it.start)).filter(|_| !*is_simulated)
    };
    let round = round_ones(threads.iter().filter_map(|it| Some((&it.name, lead(it)?))));
    threads.iter_mut().for_each(|it| it.due_after = lead(it).filter(|_| round.contains(&it.name)));
}

fn choose_delays(script: &mut Script) {
    let steps =
        script.jobs.iter().flat_map(|job| job.steps.iter().map(move |step| (job.thread, step)));
    let round = round_ones(steps.filter_map(|(thread, step)| match *step {
        Step::Wait { from, to, is_timer: true } => {
            Some((&script.threads[thread].name, to.saturating_sub(from)))
        }
        _ => None,
    }));
    for job in &mut script.jobs {
        // A wait for the next message is the mailbox's business.
        while job
            .after
            .pop_if(|it| matches!(it, Step::Wait { is_timer: false, .. } | Step::Await(..)))
            .is_some()
        {}
        let is_round = round.contains(&script.threads[job.thread].name);
        if job.steps.iter().filter(|it| matches!(it, Step::Wait { .. })).count() <= FEW_WAITS {
            for step in &mut job.steps {
                if let Step::Wait { from, to, is_timer } = *step
                    && (is_round || !is_timer)
                {
                    *step = Step::Delay(to.saturating_sub(from));
                }
            }
        }
    }
}

/// A job that was dropped or is unfinished costs what it says, or else what its like did.
fn add_unknown_work(script: &mut Script, lives: &[Life]) {
    let Script { threads, jobs, tickers, .. } = script;
    let is_scope = |job: &Job| matches!(job.steps[..], [Step::Leave(_)]);
    let mut costs = HashMap::<_, Vec<_>>::new();
    for job in jobs.iter().filter(|it| it.is_finished && !is_scope(it)) {
        costs.entry(&threads[job.thread].name).or_default().push(job.computing());
    }
    costs.values_mut().for_each(|it| it.sort_unstable());
    let usual =
        |job: &Job| job.cost.or(costs.get(&threads[job.thread].name).map(|it| it[it.len() / 2]));
    for (index, job) in
        jobs.iter_mut().enumerate().filter(|(_, it)| !it.is_finished && !is_scope(it))
    {
        let (thread, life) = (&threads[job.thread], &lives[job.thread]);
        let is_cut_short = !life.is_waiting || job.steps.is_empty();
        if is_cut_short && (index != thread.first || (thread.is_task && life.end.is_none())) {
            // With nothing to go by, one that was at work at the end would not have finished.
            let rest = usual(job).map_or(if life.end.is_none() { script.end } else { 0 }, |it| {
                it.saturating_sub(job.computing())
            });
            job.steps.push(Step::Compute(rest));
        }
    }
    for ticker in tickers {
        let like = &jobs[ticker.usual];
        let steps = vec![Step::Compute(usual(like).unwrap_or_else(|| like.computing()))];
        ticker.usual = jobs.len();
        jobs.push(Job { thread: like.thread, steps, ..Job::default() });
    }
}
