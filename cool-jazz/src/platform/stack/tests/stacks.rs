//! Tests that look at the pool or count mappings have a process to themselves.

use std::io::ErrorKind;
use std::{ptr, thread};

use super::super::Resumed::{Finished, Suspended};
use super::super::budget::{count_mappings, read_limit};
use super::super::mapping::page_size;
use super::super::pool::{IDLE_PER_SIZE, KEPT_RESIDENT};
use super::super::{Coroutine, Stack, suspend};
use super::{SIZE, coroutine, in_child, set_limit};

fn stack() -> Stack {
    Stack::new(SIZE).unwrap()
}

fn fill(stack: &Stack) {
    let mapping = stack.mapping();
    // SAFETY: nothing runs on this stack.
    unsafe { mapping.lowest_usable().write_bytes(1, mapping.usable().len()) };
}

#[test]
fn a_stack_has_at_least_the_size_asked_for() {
    for size in [0, 1, 65_537, SIZE, 9 << 20] {
        let stack = thread::spawn(move || Stack::new(size).unwrap()).join().unwrap();
        assert!(stack.mapping().usable().len() >= size);
        fill(&stack);
    }
}

#[test]
fn an_absurd_size_is_refused() {
    for size in [(1 << 30) + 1, 1 << 60, usize::MAX] {
        let error = Stack::new(size).err().unwrap();
        assert_eq!(error.kind(), ErrorKind::InvalidInput);
        assert!(error.to_string().contains(&format!("{size} bytes is too large")), "{error}");
    }
}

#[test]
fn a_stack_is_reused_unless_it_was_left_suspended() {
    in_child(|| {
        for (resumes, reused) in [(0, true), (1, false), (2, true)] {
            let first = stack();
            let place = first.mapping().usable();
            let mut user = Coroutine::new(first, "user".into(), suspend);
            for _ in 0..resumes {
                user.resume();
            }
            drop(user);
            assert_eq!(stack().mapping().usable() == place, reused, "after {resumes} resumes");
        }
    })
    .passed();
}

#[test]
fn a_pooled_stack_keeps_little_memory() {
    fn local(stack: &Stack) -> usize {
        let mut pages = vec![0_u8; SIZE / page_size()];
        // SAFETY: `pages` has a byte for each page of the range.
        let result =
            unsafe { libc::mincore(stack.mapping().lowest_usable(), SIZE, pages.as_mut_ptr()) };
        assert_eq!(result, 0);
        pages.iter().filter(|page| *page & 1 == 1).count() * page_size()
    }
    in_child(|| {
        let used = stack();
        fill(&used);
        assert_eq!(local(&used), SIZE);
        drop(used);
        assert_eq!(local(&stack()), KEPT_RESIDENT.max(page_size()));
    })
    .passed();
}

#[test]
fn twenty_thousand_wait_at_once_and_give_their_mappings_back() {
    in_child(|| {
        let before = count_mappings().unwrap();
        let mut all: Vec<_> = (0..20_000).map(|_| coroutine(suspend)).collect();
        assert!(all.iter_mut().all(|each| each.resume() == Suspended));
        assert!(all.iter_mut().all(|each| each.resume() == Finished));
        drop(all);
        let for_the_allocator = 32;
        assert!(count_mappings().unwrap() <= before + 2 * IDLE_PER_SIZE + for_the_allocator);
    })
    .passed();
}

/// Has the rest of the process take all but about `left` mappings, after the first stack is made.
fn check_the_limit(left: fn(usize) -> usize) {
    let limit = read_limit().unwrap();
    if limit > 1 << 21 {
        return eprintln!("skipped: a vm.max_map_count of {limit} is out of reach");
    }
    in_child(|| {
        let mut stacks = vec![stack()];
        for access in
            [libc::PROT_NONE, libc::PROT_READ].into_iter().cycle().take(limit - left(limit))
        {
            let flags = libc::MAP_PRIVATE | libc::MAP_ANONYMOUS;
            // SAFETY: the kernel picks an unused range. Neighbours differ, so they do not merge.
            let page = unsafe { libc::mmap(ptr::null_mut(), 1, access, flags, -1, 0) };
            assert_ne!(page, libc::MAP_FAILED);
        }
        let error = loop {
            match Stack::new(SIZE) {
                Ok(stack) => stacks.push(stack),
                Err(error) => break error,
            }
        };
        assert!(error.to_string().contains("vm.max_map_count"), "{error}");
        assert!(count_mappings().unwrap() > limit - limit / 10, "refused too early");

        let threads: Vec<_> = (0..50).map(|_| thread::spawn(|| vec![1_u8; 1 << 20])).collect();
        assert!(threads.into_iter().all(|thread| thread.join().unwrap()[0] == 1));

        stacks.truncate(stacks.len() - IDLE_PER_SIZE - 1);
        assert!(Stack::new(2 * SIZE).is_ok(), "an unmapped stack makes room for another");
    })
    .passed();
}

#[test]
fn stacks_stop_short_of_the_mapping_limit() {
    check_the_limit(|limit| limit / 4);
}

#[test]
fn stacks_allow_for_mappings_made_by_others() {
    check_the_limit(|limit| limit / 20);
}

#[test]
#[cfg_attr(target_arch = "aarch64", ignore = "qemu does not apply this limit")]
fn running_out_of_address_space_is_not_blamed_on_mappings() {
    in_child(|| {
        set_limit(libc::RLIMIT_AS, 1 << 30);
        let error = Stack::new(1 << 30).err().unwrap();
        assert!(error.to_string().contains("address space has run out"), "{error}");
    })
    .passed();
}
