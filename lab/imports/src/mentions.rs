//! The paths that an item's code mentions, such as `Disk` or `crate::ring::append`.

use std::collections::BTreeSet;

use proc_macro2::{TokenStream, TokenTree};
use syn::visit::{self, Visit};
use syn::{Attribute, Item, UseTree};

/// A path's segments.
pub type Segments = Vec<String>;

/// One leaf of a `use`.
pub struct Use {
    pub path: Segments,
    /// The name that it makes, or `None` for `*`.
    pub name: Option<String>,
}

#[derive(Default)]
pub struct Mentions {
    pub paths: Vec<Segments>,
    /// The `use` lines, with those inside functions.
    pub uses: Vec<Use>,
    /// The variables so far, each of which hides an item of the same name.
    variables: BTreeSet<String>,
}

pub fn is_for_tests(attributes: &[Attribute]) -> bool {
    let lists = attributes.iter().filter_map(|attribute| attribute.meta.require_list().ok());
    lists.into_iter().any(|list| list.path.is_ident("cfg") && list.tokens.to_string() == "test")
}

impl Mentions {
    pub fn of(item: &Item) -> Self {
        let mut mentions = Self::default();
        mentions.visit_item(item);
        mentions
    }

    fn add_path(&mut self, path: Segments) {
        if !matches!(&path[..], [name] if self.variables.contains(name)) {
            self.paths.push(path);
        }
    }

    fn add_uses(&mut self, mut path: Segments, tree: &UseTree) {
        let (last, name) = match tree {
            UseTree::Path(step) => {
                path.push(step.ident.to_string());
                return self.add_uses(path, &step.tree);
            }
            UseTree::Group(group) => {
                return group.items.iter().for_each(|tree| self.add_uses(path.clone(), tree));
            }
            UseTree::Glob(_) => return self.uses.push(Use { path, name: None }),
            UseTree::Name(leaf) => (&leaf.ident, None),
            UseTree::Rename(leaf) => (&leaf.ident, Some(leaf.rename.to_string())),
        };
        if last != "self" {
            path.push(last.to_string());
        }
        self.uses.push(Use { name: name.or(path.last().cloned()), path });
    }

    /// A macro's arguments have no grammar, so this takes all that looks like a path.
    fn add_tokens(&mut self, tokens: TokenStream) {
        let mut path = Segments::new();
        // The punctuation since the last word.
        let mut marks = String::new();
        for token in tokens {
            match token {
                TokenTree::Punct(mark) => {
                    marks.push(mark.as_char());
                    continue;
                }
                TokenTree::Ident(word) if marks == "::" && !path.is_empty() => {
                    path.push(word.to_string());
                }
                TokenTree::Ident(word) => {
                    self.add_path(std::mem::take(&mut path));
                    let is_member = marks.ends_with('.') && !marks.ends_with("..");
                    path.extend((!is_member).then(|| word.to_string()));
                }
                TokenTree::Group(group) => self.add_tokens(group.stream()),
                TokenTree::Literal(_) => {}
            }
            marks.clear();
        }
        self.add_path(path);
    }
}

impl Visit<'_> for Mentions {
    fn visit_path(&mut self, path: &syn::Path) {
        if path.leading_colon.is_none() {
            self.add_path(path.segments.iter().map(|segment| segment.ident.to_string()).collect());
        }
        visit::visit_path(self, path);
    }

    fn visit_item_use(&mut self, line: &syn::ItemUse) {
        if line.leading_colon.is_none() {
            self.add_uses(Segments::new(), &line.tree);
        }
    }

    fn visit_macro(&mut self, call: &syn::Macro) {
        self.visit_path(&call.path);
        self.add_tokens(call.tokens.clone());
    }

    fn visit_impl_item_fn(&mut self, method: &syn::ImplItemFn) {
        self.variables.clear();
        if !is_for_tests(&method.attrs) {
            visit::visit_impl_item_fn(self, method);
        }
    }

    /// In `let load = load();`, the call comes before the variable.
    fn visit_local(&mut self, local: &syn::Local) {
        local.init.iter().for_each(|value| self.visit_local_init(value));
        self.visit_pat(&local.pat);
    }

    fn visit_pat_ident(&mut self, pattern: &syn::PatIdent) {
        let name = pattern.ident.to_string();
        // A constant in a pattern parses as a variable does.
        if name.starts_with(char::is_uppercase) {
            self.add_path(vec![name]);
        } else {
            self.variables.insert(name);
        }
        visit::visit_pat_ident(self, pattern);
    }

    /// `pub(super)` imports nothing.
    fn visit_visibility(&mut self, _: &syn::Visibility) {}

    fn visit_attribute(&mut self, _: &Attribute) {}
}
