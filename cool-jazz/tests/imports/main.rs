//! The shape of the libraries: imports point one way, and only `platform` talks to Linux.
//!
//! It reads paths, and so does not see a call of a method that a higher module has added to a type.

mod graph;
mod source;

use std::path::Path;

use self::source::Crate;

/// Their folders, from the root of the repository.
const LIBRARIES: [&str; 7] = [
    "cool-jazz",
    "cool-jazz/collections",
    "cool-jazz/pipeline",
    "cool-jazz/remote",
    "cool-jazz/tokio",
    "io-reactor",
    "sched-policies",
];

/// The runtime's core, from the bottom up. None imports a later one, or a module of the API.
const CORE: [&str; 6] = ["records", "scheduler", "cpu", "domain", "coop", "workers"];
/// What any of the core may import.
const LEAVES: [&str; 8] = [
    "coverage",
    "critical",
    "error",
    "exit_state",
    "mailbox_rules",
    "platform",
    "report",
    "reserve",
];
/// Those that are handed the time, and leave what the system has to do to their callers.
const PLAIN_DATA: [&str; 3] = ["records", "scheduler", "cpu"];

fn library(folder: &str) -> Crate {
    let src = Path::new(env!("CARGO_MANIFEST_DIR")).join("..").join(folder).join("src");
    Crate::read(&|file| std::fs::read_to_string(src.join(file)).ok())
}

fn assert_none(faults: impl IntoIterator<Item = String>) {
    let faults: Vec<_> = faults.into_iter().collect();
    assert!(faults.is_empty(), "\n{}\n", faults.join("\n"));
}

#[test]
fn no_sibling_modules_import_each_other_in_a_circle() {
    assert_none(LIBRARIES.into_iter().flat_map(|folder| {
        graph::circles(&library(folder)).into_iter().map(move |it| format!("{folder}: {it}"))
    }));
}

#[test]
fn the_core_imports_only_what_is_below_it() {
    let layer = |name: &str| CORE.iter().position(|it| *it == name);
    assert_none(library("cool-jazz").imports().into_iter().filter_map(|import| {
        let (from, to) = (import.from.first()?.as_str(), import.to.first()?.as_str());
        let own = layer(from)?;
        let is_allowed = match to {
            "platform" | "critical" | "report" if PLAIN_DATA.contains(&from) => false,
            _ => LEAVES.contains(&to) || layer(to).is_some_and(|layer| layer <= own),
        };
        (!is_allowed).then(|| import.to_string())
    }));
}

#[test]
fn plain_data_has_no_thread_local_and_no_clock() {
    let runtime = library("cool-jazz");
    let is_plain = |module: &[String]| module.first().is_some_and(|it| PLAIN_DATA.contains(&&**it));
    let words = ["thread_local", "Instant", "SystemTime"];
    assert_none(runtime.mentions(is_plain, |word| words.contains(&word)));
}

#[test]
fn only_platform_talks_to_linux() {
    assert_none(LIBRARIES.into_iter().flat_map(|folder| linux_outside_platform(&library(folder))));
}

fn linux_outside_platform(library: &Crate) -> Vec<String> {
    let is_linux = |word: &str| {
        ["libc", "rustix", "asm", "global_asm", "naked_asm"].contains(&word)
            || ["\"/proc", "\"/sys", "\"/dev"].iter().any(|folder| word.starts_with(folder))
    };
    library.mentions(|module| module.first().is_none_or(|top| top != "platform"), is_linux)
}

fn example(source: &str) -> Crate {
    Crate::read(&|file| (file == "lib.rs").then(|| source.to_owned()))
}

#[test]
fn a_circle_is_named_however_it_is_written() {
    for back in [
        "use crate::a::A;",
        "use crate::{a::{self}};",
        "use super::a::*;",
        "use crate::Renamed;",
        "fn f() { crate::Renamed::new(); }",
        "fn f() -> Vec<super::a::A> { vec![] }",
        "fn f() { assert!(crate::a::A::is_new()); }",
        "macro_rules! m { () => { $crate::Renamed }; }",
        "mod inner { use super::super::Globbed; }",
        "use crate as root; impl root::a::A {}",
    ] {
        let circles = graph::circles(&example(&format!(
            "pub use a::A as Renamed; pub use a::deep::*;
             mod a {{ use crate::b::B; pub struct A; pub mod deep {{ pub struct Globbed; }} }}
             mod b {{ pub struct B(crate::c::C); }}
             mod c {{ pub struct C; {back} }}"
        )));
        assert!(
            circles.len() == 1 && circles[0].starts_with("a -> b -> c -> a\n"),
            "{back}: {circles:?}"
        );
    }
}

#[test]
fn a_circle_inside_a_module_is_found_but_none_through_tests_or_a_parent() {
    let circles = |y: &str| {
        graph::circles(&example(&format!(
            "mod m {{
                 use self::x::X;
                 struct Whole(X);
                 mod x {{ pub struct X(super::y::Y); }}
                 mod y {{ pub struct Y; {y} }}
             }}"
        )))
    };
    assert!(circles("use super::X;")[0].starts_with("m::x -> m::y -> m::x\n"));
    assert!(circles("impl super::Whole {} #[cfg(test)] mod tests { use crate::m::X; }").is_empty());
}

#[test]
fn linux_is_found_outside_platform() {
    for (code, faults) in [
        ("use libc::c_int;", 1),
        ("fn f() { rustix::process::getpid(); }", 1),
        ("fn f() { format!(\"/proc/{}\", 1); }", 1),
        ("/// Reads `/proc` by libc.\nfn f() {}", 0),
    ] {
        let library = example(&format!("mod platform {{ {code} }} mod other {{ {code} }}"));
        assert_eq!(linux_outside_platform(&library).len(), faults, "{code}");
    }
}
