//! A crate's modules and the paths that they name, without its tests.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt;

use proc_macro2::{TokenStream, TokenTree};
use syn::visit::{self, Visit};
use syn::{Attribute, Item, UseTree};

/// The segments of a path. A module's is from the root of its crate.
type Path = Vec<String>;
type ReadFile<'a> = &'a dyn Fn(&str) -> Option<String>;

/// Glob imports may lead in a circle.
const MAX_REEXPORTS: usize = 8;

pub(crate) struct Crate(BTreeMap<Path, Module>);

#[derive(Default)]
struct Module {
    items: BTreeSet<String>,
    /// What each name that a `use` has brought in stands for.
    aliases: BTreeMap<String, Path>,
    globs: Vec<Path>,
    paths: BTreeSet<Path>,
    /// With their quotes.
    strings: BTreeSet<String>,
}

/// A path in the module `from` leads through the module `to`, or ends there.
pub(crate) struct Import {
    pub(crate) from: Path,
    pub(crate) to: Path,
    path: Path,
}

impl Crate {
    /// `read` gives a file by its path in `src`.
    pub(crate) fn read(read: ReadFile) -> Crate {
        let mut this = Crate(BTreeMap::new());
        this.add(Path::new(), &parse(read, &["lib.rs".into()]), read);
        this
    }

    pub(crate) fn imports(&self) -> Vec<Import> {
        let mut imports = Vec::new();
        for (from, module) in &self.0 {
            // A lone name is a variable, or has been counted at its `use`.
            for path in module.paths.iter().filter(|path| path.len() > 1) {
                let mut passed = BTreeSet::new();
                self.resolve(from, path, &mut passed, MAX_REEXPORTS);
                let import = |to| Import { from: from.clone(), to, path: path.clone() };
                imports.extend(passed.into_iter().map(import));
            }
        }
        imports
    }

    /// The names and strings that pass `is_wanted`, in the modules that pass `is_searched`.
    pub(crate) fn mentions(
        &self,
        is_searched: impl Fn(&[String]) -> bool,
        is_wanted: impl Fn(&str) -> bool,
    ) -> Vec<String> {
        let mut found = BTreeSet::new();
        for (name, module) in self.0.iter().filter(|(name, _)| is_searched(name)) {
            let words = module.paths.iter().flatten().chain(&module.strings);
            let wanted = words.filter(|word| is_wanted(word));
            found.extend(wanted.map(|word| format!("{} has {word}", name.join("::"))));
        }
        found.into_iter().collect()
    }

    fn add(&mut self, name: Path, items: &[Item], read: ReadFile) {
        let mut module = Module::default();
        for item in items {
            let Item::Mod(child) = item else {
                module.visit_item(item);
                continue;
            };
            if !is_for_tests(&child.attrs) {
                let name = [&name[..], &[child.ident.to_string()]].concat();
                let files = [name.join("/") + ".rs", name.join("/") + "/mod.rs"];
                match &child.content {
                    Some((_, items)) => self.add(name, items, read),
                    None => self.add(name, &parse(read, &files), read),
                }
            }
        }
        self.0.insert(name, module);
    }

    /// Notes the modules that `path` leads through from `start`, and gives the last if it ends there.
    fn resolve(
        &self,
        start: &Path,
        path: &[String],
        passed: &mut BTreeSet<Path>,
        depth: usize,
    ) -> Option<Path> {
        let mut here = start.clone();
        for segment in path {
            here = match segment.as_str() {
                "crate" => Path::new(),
                "self" => here,
                "super" => here.split_last()?.1.to_vec(),
                _ => self.look_up(&here, segment, passed, depth.checked_sub(1)?)?,
            };
            passed.insert(here.clone());
        }
        Some(here)
    }

    fn look_up(
        &self,
        here: &Path,
        name: &String,
        passed: &mut BTreeSet<Path>,
        depth: usize,
    ) -> Option<Path> {
        let (module, child) = (&self.0[here], [&here[..], std::slice::from_ref(name)].concat());
        if self.0.contains_key(&child) {
            return Some(child);
        } else if module.items.contains(name) {
            passed.insert(here.clone());
            return None;
        } else if let Some(path) = module.aliases.get(name) {
            return self.resolve(here, path, passed, depth);
        }
        module.globs.iter().find_map(|glob| {
            let source = self.resolve(here, glob, &mut BTreeSet::new(), depth.min(2))?;
            self.look_up(&source, name, passed, depth.checked_sub(1)?)
        })
    }
}

impl Module {
    fn add_use(&mut self, prefix: &[String], tree: &UseTree) {
        let with = |ident: &syn::Ident| match ident == "self" && !prefix.is_empty() {
            true => prefix.to_vec(),
            false => [prefix, &[ident.to_string()]].concat(),
        };
        let (name, path) = match tree {
            UseTree::Path(it) => return self.add_use(&with(&it.ident), &it.tree),
            UseTree::Group(it) => return it.items.iter().for_each(|it| self.add_use(prefix, it)),
            UseTree::Name(it) => (with(&it.ident).pop(), with(&it.ident)),
            UseTree::Rename(it) => (Some(it.rename.to_string()), with(&it.ident)),
            UseTree::Glob(_) => (None, prefix.to_vec()),
        };
        match name {
            Some(name) => drop(self.aliases.insert(name, path.clone())),
            None => self.globs.push(path.clone()),
        }
        self.paths.insert(path);
    }

    /// A macro's tokens are not parsed, so whatever looks like a path counts as one.
    fn add_tokens(&mut self, tokens: TokenStream) {
        let (mut path, mut colons) = (Path::new(), 0);
        for token in tokens {
            match token {
                TokenTree::Punct(it) if it.as_char() == ':' => {
                    colons += 1;
                    continue;
                }
                TokenTree::Ident(it) if colons == 2 => path.push(it.to_string()),
                TokenTree::Ident(it) => {
                    self.paths.insert(std::mem::replace(&mut path, vec![it.to_string()]));
                }
                TokenTree::Group(it) => self.add_tokens(it.stream()),
                TokenTree::Literal(it) => drop(self.strings.insert(it.to_string())),
                TokenTree::Punct(_) => drop(self.paths.insert(std::mem::take(&mut path))),
            }
            colons = 0;
        }
        self.paths.insert(path);
    }
}

impl Visit<'_> for Module {
    fn visit_item(&mut self, item: &Item) {
        let (attributes, name): (&[Attribute], _) = match item {
            Item::Const(it) => (&it.attrs, Some(&it.ident)),
            Item::Enum(it) => (&it.attrs, Some(&it.ident)),
            Item::Fn(it) => (&it.attrs, Some(&it.sig.ident)),
            Item::Impl(it) => (&it.attrs, None),
            Item::Static(it) => (&it.attrs, Some(&it.ident)),
            Item::Struct(it) => (&it.attrs, Some(&it.ident)),
            Item::Trait(it) => (&it.attrs, Some(&it.ident)),
            Item::Type(it) => (&it.attrs, Some(&it.ident)),
            Item::Use(it) => (&it.attrs, None),
            _ => (&[], None),
        };
        if !is_for_tests(attributes) {
            self.items.extend(name.map(ToString::to_string));
            visit::visit_item(self, item);
        }
    }

    fn visit_item_use(&mut self, item: &syn::ItemUse) {
        self.add_use(&[], &item.tree);
    }

    fn visit_path(&mut self, path: &syn::Path) {
        self.paths.insert(path.segments.iter().map(|it| it.ident.to_string()).collect());
        visit::visit_path(self, path);
    }

    fn visit_macro(&mut self, call: &syn::Macro) {
        self.visit_path(&call.path);
        self.add_tokens(call.tokens.clone());
    }

    fn visit_lit_str(&mut self, text: &syn::LitStr) {
        self.strings.insert(format!("{:?}", text.value()));
    }

    /// Documentation may link anywhere.
    fn visit_attribute(&mut self, _: &Attribute) {}

    /// `pub(in path)` uses nothing of that module.
    fn visit_visibility(&mut self, _: &syn::Visibility) {}
}

impl fmt::Display for Import {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let [from, path, to] = [&self.from, &self.path, &self.to].map(|path| path.join("::"));
        write!(f, "{from} names {path}, of {to}")
    }
}

/// The items of the first of `files` that there is.
fn parse(read: ReadFile, files: &[String]) -> Vec<Item> {
    let text = files.iter().find_map(|file| read(file)).unwrap_or_else(|| panic!("no {files:?}"));
    syn::parse_file(&text).unwrap_or_else(|error| panic!("{files:?}: {error}")).items
}

fn is_for_tests(attributes: &[Attribute]) -> bool {
    let lists = attributes.iter().filter_map(|it| it.meta.require_list().ok());
    lists.filter(|list| list.path.is_ident("cfg")).any(|list| {
        let condition = list.tokens.to_string().replace(' ', "");
        condition == "test" || condition == "doctest" || condition.starts_with("all(test,")
    })
}
