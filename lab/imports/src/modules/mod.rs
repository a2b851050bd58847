//! A crate's modules, and the file that defines each name which they mention.
//!
//! A name is followed through every `use` to its definition. So an index file, one with `mod x;`
//! lines, imports only what its own items mention, and is imported only for those items. Code
//! under `#[cfg(test)]` is left out. So are calls of methods, which only types could resolve.

use std::io;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use syn::{Attribute, Ident, Item, Visibility};

use crate::circles::Imports;
use crate::mentions::{Mentions, Segments, Use, is_for_tests};

type Reader<'a> = &'a dyn Fn(&Path) -> io::Result<String>;

/// An index into [`Modules`]. The crate's root is 0.
type ModuleId = usize;

pub struct Modules(Vec<Module>);

#[derive(Default)]
struct Module {
    file: PathBuf,
    parent: Option<ModuleId>,
    children: Vec<(String, ModuleId)>,
    items: Vec<String>,
    uses: Vec<Use>,
    mentions: Vec<Segments>,
}

/// What a path leads to. A module and a function may have the same name.
#[derive(Clone, Copy, PartialEq)]
enum Target<'a> {
    Module(ModuleId),
    Item(ModuleId, &'a str),
}

/// The names that are being looked up, so that a `use` is not followed into itself.
type Trail<'a> = Vec<(ModuleId, &'a str)>;

impl Modules {
    pub fn read(first_file: &Path, reader: Reader) -> Result<Self> {
        let mut modules = Self(Vec::new());
        let text = reader(first_file).with_context(|| first_file.display().to_string())?;
        let folder = first_file.parent().unwrap_or(Path::new(""));
        modules.add(None, first_file, folder, &parse(first_file, &text)?, reader)?;
        Ok(modules)
    }

    /// Adds a module whose items are in `file`, and whose children's files are in `folder`.
    fn add(
        &mut self,
        parent: Option<ModuleId>,
        file: &Path,
        folder: &Path,
        items: &[Item],
        reader: Reader,
    ) -> Result<ModuleId> {
        let id = self.0.len();
        self.0.push(Module { file: file.into(), parent, ..Module::default() });
        let items = || items.iter().filter(|item| !is_for_tests(head(item).0));
        let is_index = items().any(|item| matches!(item, Item::Mod(it) if it.content.is_none()));
        for item in items() {
            let Item::Mod(child) = item else {
                self.0[id].add_item(item, is_index);
                continue;
            };
            let name = child.ident.to_string();
            let folder = folder.join(&name);
            let child = match &child.content {
                Some((_, items)) => self.add(Some(id), file, &folder, items, reader)?,
                None => {
                    let (file, items) = read_module(&folder, reader)?;
                    self.add(Some(id), &file, &folder, &items, reader)?
                }
            };
            self.0[id].children.push((name, child));
        }
        Ok(id)
    }

    pub fn imports(&self) -> Imports<'_> {
        let mut imports = Imports::new();
        for (id, module) in self.0.iter().enumerate() {
            let targets = module.mentions.iter().map(|path| self.follow(id, path, &mut Vec::new()));
            for target in targets.flatten() {
                if let Target::Item(owner, name) = target
                    && self.0[owner].file != module.file
                {
                    imports.entry((&module.file, &self.0[owner].file)).or_default().insert(name);
                }
            }
        }
        imports
    }

    /// Returns nothing for a path into another crate.
    fn follow<'a>(
        &'a self,
        from: ModuleId,
        path: &'a [String],
        trail: &mut Trail<'a>,
    ) -> Vec<Target<'a>> {
        let mut targets = vec![Target::Module(from)];
        for name in path {
            let module = targets.iter().find_map(|target| match target {
                Target::Module(module) => Some(*module),
                Target::Item(..) => None,
            });
            // The rest of the path is a variant or a method.
            let Some(module) = module else { break };
            targets = self.look_up(module, name, trail);
        }
        targets
    }

    fn look_up<'a>(
        &'a self,
        id: ModuleId,
        name: &'a str,
        trail: &mut Trail<'a>,
    ) -> Vec<Target<'a>> {
        let module = &self.0[id];
        match name {
            "crate" => return vec![Target::Module(0)],
            "self" => return vec![Target::Module(id)],
            "super" => return module.parent.map(Target::Module).into_iter().collect(),
            _ => {}
        }
        let children = module.children.iter().filter(|(child, _)| child == name);
        let mut targets: Vec<_> = children.map(|(_, child)| Target::Module(*child)).collect();
        if module.items.iter().any(|item| item == name) {
            targets.push(Target::Item(id, name));
        }
        if trail.contains(&(id, name)) {
            return targets;
        }
        trail.push((id, name));
        let mut is_named = !targets.is_empty();
        for line in module.uses.iter().filter(|line| line.name.as_deref() == Some(name)) {
            is_named = true;
            targets.extend(self.follow(id, &line.path, trail));
        }
        for glob in module.uses.iter().filter(|line| line.name.is_none() && !is_named) {
            if let [Target::Module(other), ..] = self.follow(id, &glob.path, trail)[..] {
                targets.extend(self.look_up(other, name, trail));
            }
        }
        trail.pop();
        targets
    }
}

impl Module {
    fn add_item(&mut self, item: &Item, is_index: bool) {
        let Mentions { paths, uses, .. } = Mentions::of(item);
        let is_public_use =
            matches!(item, Item::Use(it) if !matches!(it.vis, Visibility::Inherited));
        if !(is_index && is_public_use) {
            self.mentions.extend(uses.iter().map(|line| line.path.clone()));
        }
        self.mentions.extend(paths);
        self.uses.extend(uses);
        self.items.extend(head(item).1.map(Ident::to_string));
    }
}

/// Reads `folder.rs` or `folder/mod.rs`.
fn read_module(folder: &Path, reader: Reader) -> Result<(PathBuf, Vec<Item>)> {
    let files = [folder.with_extension("rs"), folder.join("mod.rs")];
    let found = files.into_iter().find_map(|file| Some((reader(&file).ok()?, file)));
    let (text, file) = found.with_context(|| format!("cannot read {}.rs", folder.display()))?;
    let items = parse(&file, &text)?;
    Ok((file, items))
}

fn parse(file: &Path, text: &str) -> Result<Vec<Item>> {
    let parsed =
        syn::parse_file(text).with_context(|| format!("cannot parse {}", file.display()))?;
    Ok(if is_for_tests(&parsed.attrs) { Vec::new() } else { parsed.items })
}

/// An item's attributes, and the name that it defines.
fn head(item: &Item) -> (&[Attribute], Option<&Ident>) {
    match item {
        Item::Const(it) => (&it.attrs, Some(&it.ident)),
        Item::Enum(it) => (&it.attrs, Some(&it.ident)),
        Item::Fn(it) => (&it.attrs, Some(&it.sig.ident)),
        Item::Impl(it) => (&it.attrs, None),
        Item::Macro(it) => (&it.attrs, it.ident.as_ref()),
        Item::Mod(it) => (&it.attrs, None),
        Item::Static(it) => (&it.attrs, Some(&it.ident)),
        Item::Struct(it) => (&it.attrs, Some(&it.ident)),
        Item::Trait(it) => (&it.attrs, Some(&it.ident)),
        Item::Type(it) => (&it.attrs, Some(&it.ident)),
        Item::Union(it) => (&it.attrs, Some(&it.ident)),
        Item::Use(it) => (&it.attrs, None),
        _ => (&[], None),
    }
}

#[cfg(test)]
mod tests;
