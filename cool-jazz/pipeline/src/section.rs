//! A stage that is synchronous code on a kernel thread of its own.

use std::cell::RefCell;
use std::io::{self, Read};
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::time::Duration;

use cool_jazz::Result;
use cool_jazz::section::{Section, wait};

use crate::clock::Clock;
use crate::error::panicked;
use crate::graph::Ticket;
use crate::group::Member;
use crate::intake::{Arrival, InHand, Intake};
use crate::item::Item;
use crate::link::{Content, Loss, Message};
use crate::output::Output;

/// How the code of a [section](crate::Track::section) takes items and sends them.
///
/// If the items are bytes, a reference to it is a [`Read`], for a library that pulls its input.
pub struct SectionIo<'a, A, B> {
    input: RefCell<Input<'a, A>>,
    out: RefCell<Output<B>>,
    /// The item that is being read, and how much of it has been.
    reading: RefCell<Option<(A, usize)>>,
    member: &'a Member,
}

struct Input<'a, A> {
    section: &'a mut Section<Message<A>>,
    intake: Intake,
    /// A message that was received for the next call of the code.
    next: Option<Message<A>>,
    in_hand: Option<(InHand, Option<Ticket>)>,
    /// It is busy until it has passed the end of the stream on.
    end: Option<Ticket>,
    is_after_seek: bool,
    is_closed: bool,
}

impl<A: Send + 'static, B: Send + 'static> SectionIo<'_, A, B> {
    /// Waits for the next item. It is `None` at the end of the stream.
    ///
    /// # Errors
    /// If the pipeline has failed or been aborted. The code should then return.
    pub fn receive(&self) -> Result<Option<Item<A>>> {
        let input = &mut *self.input.borrow_mut();
        input.finish_item(self.member);
        while !input.intake.has_ended {
            let Some(Message { content, ticket, .. }) = input.next_message()? else { break };
            self.out.borrow_mut().begin(input.intake.epoch);
            match content {
                Content::Item(item) if input.intake.drops(item.time) => {}
                Content::Item(item) => {
                    if !input.intake.is_paced() || wait(input.intake.pace(item.time))? {
                        input.in_hand = Some((input.intake.begin(item.time), ticket));
                        return Ok(Some(item));
                    }
                }
                Content::Gap(_) => {}
                Content::End | Content::Close => {
                    input.intake.has_ended = true;
                    input.end = ticket;
                }
            }
        }
        Ok(None)
    }

    /// Whether there has been a seek since this was last called. Ask after each `receive`.
    pub fn take_seek(&self) -> bool {
        std::mem::take(&mut self.input.borrow_mut().is_after_seek)
    }

    /// As [`Output::send`].
    ///
    /// # Errors
    /// As for `receive`.
    pub fn send(&self, time: Duration, value: B) -> Result<()> {
        Ok(wait(self.out.borrow_mut().send(time, value))?)
    }

    /// The pipeline's clock.
    pub fn clock(&self) -> &Clock {
        self.member.clock()
    }

    /// Ends its stream, and waits until every stage has reached the end. The code should then complete its
    /// work, as in [`Stage::finish`](crate::Stage::finish). False if a seek has brought more items instead.
    ///
    /// # Errors
    /// As for `receive`.
    pub fn finish(&self) -> Result<bool> {
        let input = &mut *self.input.borrow_mut();
        let (epoch, meter) = (input.intake.epoch, &self.member.node.meter);
        input.finish_item(self.member);
        *self.reading.borrow_mut() = None;
        let mut has_sent_end = false;
        while input.next.is_none() && !input.is_closed {
            if input.intake.has_ended && !std::mem::replace(&mut has_sent_end, true) {
                self.out.borrow_mut().begin(epoch);
                wait(self.out.borrow_mut().pass(Content::End))?;
                input.end = None;
                self.member.note_end(epoch);
            }
            match input.next_message()? {
                None => input.is_closed = true,
                Some(message) if message.epoch != epoch => input.next = Some(message),
                // Whatever it has left unread must not hold up the stages before it.
                Some(Message { content: Content::Item(_), .. }) => meter.dropped.add(1),
                Some(Message { content: Content::Gap(_), .. }) => {}
                Some(Message { ticket, .. }) => {
                    (input.intake.has_ended, input.end) = (true, ticket)
                }
            }
        }
        self.out.borrow_mut().begin(input.intake.epoch);
        Ok(input.is_closed)
    }

    /// Calls `code` for the stream, and again for any that a seek brings after that has returned.
    fn serve(&self, mut code: impl FnMut(&Self) -> Result<()>) -> Result<()> {
        let _running = wait(self.member.node.running.acquire())?;
        loop {
            code(self)?;
            if self.finish()? {
                return Ok(());
            }
        }
    }
}

impl<A: Send + 'static> Input<'_, A> {
    fn finish_item(&mut self, member: &Member) {
        self.in_hand.take().into_iter().for_each(|(it, _)| it.finish(&member.node, member.clock()));
    }

    /// `None` once it is to close.
    fn next_message(&mut self) -> Result<Option<Message<A>>> {
        loop {
            let message = match self.next.take() {
                Some(message) => message,
                None => self.section.receive()?.ok_or("its runtime has shut down")?,
            };
            if let Content::Close = message.content {
                return Ok(None);
            }
            let arrival = self.intake.classify(message.epoch);
            self.is_after_seek |= arrival == Arrival::AfterSeek;
            if arrival != Arrival::Stale {
                return Ok(Some(message));
            }
        }
    }
}

impl<A: AsRef<[u8]> + Send + 'static, B: Send + 'static> Read for &SectionIo<'_, A, B> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let mut reading = self.reading.borrow_mut();
        while !buffer.is_empty() {
            if let Some((bytes, done)) = &mut *reading
                && let count @ 1.. = (&bytes.as_ref()[*done..]).read(buffer)?
            {
                *done += count;
                return Ok(count);
            }
            let Some(item) = self.receive().map_err(io::Error::other)? else { break };
            *reading = Some((item.value, 0));
        }
        Ok(0)
    }
}

pub(crate) fn run<A: Send + 'static, B: Send + 'static>(
    section: &mut Section<Message<A>>,
    (member, loss): (&Member, Loss),
    mut out: Output<B>,
    code: impl FnMut(&SectionIo<'_, A, B>) -> Result<()>,
) {
    let intake = Intake::new(&member.node, member.clock(), loss);
    out.begin(intake.epoch);
    let input = Input {
        section,
        intake,
        next: None,
        in_hand: None,
        end: None,
        is_after_seek: false,
        is_closed: false,
    };
    let io = SectionIo { input: input.into(), out: out.into(), reading: None.into(), member };
    let outcome = catch_unwind(AssertUnwindSafe(|| io.serve(code)));
    outcome.unwrap_or_else(|panic| Err(panicked(panic))).unwrap_or_else(|cause| member.fail(cause));
}
