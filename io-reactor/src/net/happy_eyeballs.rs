//! Connecting to whichever of a host's addresses answers, as in RFC 8305 ("Happy Eyeballs").

use std::future::poll_fn;
use std::io;
use std::net::SocketAddr;
use std::pin::pin;
use std::task::Poll;
use std::time::Duration;

use super::address::no_address;
use crate::sleep::sleep;

/// The RFC's recommended "Connection Attempt Delay".
const ATTEMPT_DELAY: Duration = Duration::from_millis(250);

/// The first success of `attempt` with one of the addresses, or else its last error. Each attempt
/// starts after the delay, or as soon as one has failed, and the earlier ones go on.
pub(super) async fn first_success<T, F: Future<Output = io::Result<T>>>(
    addresses: Vec<SocketAddr>,
    attempt: impl Fn(SocketAddr) -> F,
) -> io::Result<T> {
    if let [only] = addresses[..] {
        return attempt(only).await;
    }
    let (mut untried, mut attempts, mut last) = (interleave(addresses), Vec::new(), None);
    loop {
        attempts.extend(untried.next().map(|address| Box::pin(attempt(address))));
        if attempts.is_empty() {
            return Err(last.unwrap_or_else(no_address));
        }
        let (mut delay, has_more) = (pin!(sleep(ATTEMPT_DELAY)), untried.len() > 0);
        // All get the caller's own waker, by which a runtime knows how urgent their wait is.
        let ended = poll_fn(|cx| {
            for (index, attempt) in attempts.iter_mut().enumerate() {
                if let Poll::Ready(outcome) = attempt.as_mut().poll(cx) {
                    return Poll::Ready(Some((index, outcome)));
                }
            }
            if has_more { delay.as_mut().poll(cx).map(|()| None) } else { Poll::Pending }
        });
        match ended.await {
            Some((_, Ok(stream))) => return Ok(stream),
            Some((index, Err(error))) => {
                drop(attempts.remove(index));
                last = Some(error);
            }
            None => {}
        }
    }
}

/// Lets IPv4 and IPv6 take turns, beginning with the first address, as one of them may be broken.
fn interleave(addresses: Vec<SocketAddr>) -> impl ExactSizeIterator<Item = SocketAddr> {
    let (first_is_v6, mut counts) = (addresses.first().is_some_and(SocketAddr::is_ipv6), [0, 0]);
    let turn = |address: SocketAddr| {
        let family = usize::from(address.is_ipv6() != first_is_v6);
        counts[family] += 1;
        ((counts[family], family), address)
    };
    let mut turns: Vec<_> = addresses.into_iter().map(turn).collect();
    turns.sort_unstable();
    turns.into_iter().map(|(_, address)| address)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_families_take_turns_and_keep_their_own_order() {
        let parse = |text: &str| text.split(' ').map(|it| it.parse().unwrap()).collect::<Vec<_>>();
        let given = parse("[::1]:3 [::1]:1 [::1]:2 [::1]:0 127.0.0.1:9 127.0.0.1:8");
        let tried = parse("[::1]:3 127.0.0.1:9 [::1]:1 127.0.0.1:8 [::1]:2 [::1]:0");
        assert!(interleave(given).eq(tried));
    }
}
