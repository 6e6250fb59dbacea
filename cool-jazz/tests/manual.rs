//! The manual as a whole: no page is left out, and no link is broken.

use std::fs;
use std::path::{Path, PathBuf};

fn root() -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("..")
}

fn read(path: impl AsRef<Path>) -> String {
    fs::read_to_string(root().join(path)).unwrap()
}

/// Their paths from the root.
fn pages() -> Vec<String> {
    let names = fs::read_dir(root().join("docs")).unwrap().map(|entry| entry.unwrap().file_name());
    let paths = names.map(|name| format!("docs/{}", name.to_str().unwrap()));
    paths.filter(|path| path.ends_with(".md")).chain(["README.md".to_owned()]).collect()
}

/// The lines outside code blocks.
fn prose(text: &str) -> impl Iterator<Item = &str> {
    text.split("\n```").step_by(2).flat_map(str::lines)
}

fn links(text: &str) -> impl Iterator<Item = &str> {
    let tails = prose(text).flat_map(|line| line.split("](").skip(1));
    tails.filter_map(|tail| tail.split(')').next()).filter(|link| !link.contains("://"))
}

fn has_heading(text: &str, anchor: &str) -> bool {
    prose(text).filter(|line| line.starts_with('#')).any(|line| {
        let mut title = line.trim_start_matches('#').trim().to_lowercase().replace(' ', "-");
        title.retain(|it| it.is_alphanumeric() || it == '-' || it == '_');
        title == anchor
    })
}

#[test]
fn every_snippet_is_compiled() {
    let lists = [
        "src/manual.rs",
        "pipeline/src/manual.rs",
        "libav/src/manual.rs",
        "remote/src/lib.rs",
        "tokio/src/lib.rs",
    ];
    let compiled = lists.map(|list| read(format!("cool-jazz/{list}"))).concat();
    for page in pages() {
        let text = read(&page);
        assert!(!text.contains("```rust,ignore"), "{page} has an ignored snippet");
        let is_listed = compiled.contains(&format!("/{page}\")"));
        assert!(is_listed || !text.contains("```rust"), "{page} is missing from src/manual.rs");
    }
}

#[test]
fn the_readme_lists_every_page() {
    let readme = read("README.md");
    for page in pages().iter().filter(|&page| page != "README.md") {
        assert!(links(&readme).any(|link| link == page), "the README does not link to {page}");
    }
}

#[test]
fn every_link_leads_somewhere() {
    let mut broken = Vec::new();
    for page in pages() {
        for link in links(&read(&page)) {
            let (file, anchor) = link.split_once('#').unwrap_or((link, ""));
            let here = root().join(&page);
            let target = if file.is_empty() { here } else { here.parent().unwrap().join(file) };
            if !target.exists() || !(anchor.is_empty() || has_heading(&read(&target), anchor)) {
                broken.push(format!("{page}: {link}"));
            }
        }
    }
    assert!(broken.is_empty(), "{broken:#?}");
}
