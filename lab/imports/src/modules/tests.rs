//! What counts as an import, in crates of a few lines.

use super::*;

/// The imports of a crate that starts at `lib.rs`, each as `importer definer name`.
fn imports(files: &[(&str, &str)]) -> Vec<String> {
    let reader = |wanted: &Path| {
        let file = files.iter().find(|(name, _)| Path::new(name) == wanted);
        file.map(|(_, text)| text.to_string()).ok_or(io::ErrorKind::NotFound.into())
    };
    let modules = Modules::read(Path::new("lib.rs"), &reader).unwrap();
    let mut lines = Vec::new();
    for ((file, other), names) in modules.imports() {
        let (file, other) = (file.display(), other.display());
        lines.extend(names.iter().map(|name| format!("{file} {other} {name}")));
    }
    lines
}

/// The names that `code` imports, in a file beside one that defines a few.
fn taken_by(code: &str) -> Vec<String> {
    let lib = "mod a; mod b; pub use b::{B, make};";
    let b = "pub struct B; pub fn make() {} pub const MOST: u8 = 1; pub trait Trait {}";
    let found = imports(&[("lib.rs", lib), ("a.rs", code), ("b.rs", b)]);
    found.iter().map(|line| line.strip_prefix("a.rs b.rs ").unwrap().into()).collect()
}

#[test]
fn a_re_export_leads_to_the_file_that_defines_it() {
    let found = imports(&[
        ("lib.rs", "mod a; mod b; pub use self::b::Inner as Outer;"),
        ("a.rs", "use crate::Outer;"),
        ("b/mod.rs", "mod c; pub(crate) use c::*;"),
        ("b/c.rs", "pub struct Inner;"),
    ]);
    assert_eq!(found, ["a.rs b/c.rs Inner"]);
}

#[test]
fn an_index_files_own_items_import_and_are_imported() {
    let found = imports(&[
        ("lib.rs", "mod a; pub use a::{Used, Unused}; pub struct Whole(Used);"),
        ("a.rs", "pub struct Used(Box<super::Whole>); pub struct Unused;"),
    ]);
    assert_eq!(found, ["a.rs lib.rs Whole", "lib.rs a.rs Used"]);
}

#[test]
fn every_way_to_name_an_item_is_an_import() {
    for (code, name) in [
        ("use crate::b::Trait as _;", "Trait"),
        ("pub use super::B;", "B"),
        ("fn f() { crate::b::make() }", "make"),
        ("fn f() { use crate::b::{self as other}; other::B::new(); }", "B"),
        ("fn f() -> Vec<crate::B> {}", "B"),
        ("impl crate::b::Trait for u8 {}", "Trait"),
        ("fn f() { println!(\"{}\", g(1..crate::b::MOST)) }", "MOST"),
        ("use crate::b::*; fn f() { let make = make(); }", "make"),
        ("use crate::b::*; fn f() { match 1 { MOST => {} } }", "MOST"),
        ("mod inner { use super::super::B; }", "B"),
    ] {
        assert_eq!(taken_by(code), [name], "{code}");
    }
}

#[test]
fn tests_variables_members_and_other_crates_are_no_imports() {
    for code in [
        "#[cfg(test)] mod tests { use crate::B; }",
        "#[cfg(test)] mod tests;",
        "struct A; impl A { #[cfg(test)] fn f(_: crate::B) {} }",
        "use crate::*; fn f(make: u8) { g(make); dbg!(make) }",
        "use crate::*; fn f() { g().make(); dbg!(g().make()) }",
        "use crate::*; use other::B; fn f(_: B, _: other::b::B) {}",
        "/// See [`crate::B`].\npub(super) struct A;",
    ] {
        assert_eq!(taken_by(code), [""; 0], "{code}");
    }
}

#[test]
fn a_function_may_have_its_modules_name() {
    let found = imports(&[
        ("lib.rs", "mod a; mod load; pub use load::load;"),
        ("a.rs", "fn f() { crate::load(crate::load::FLAG) }"),
        ("load.rs", "pub fn load() {} pub const FLAG: u8 = 1;"),
    ]);
    assert_eq!(found, ["a.rs load.rs FLAG", "a.rs load.rs load"]);
}

#[test]
fn globs_that_lead_to_each_other_are_followed_once() {
    let found = imports(&[
        ("lib.rs", "mod a; mod b; pub use a::*; pub use b::*;"),
        ("a.rs", "use super::*; pub struct A(B, String);"),
        ("b.rs", "use super::*; pub struct B(Option<A>);"),
    ]);
    assert_eq!(found, ["a.rs b.rs B", "b.rs a.rs A"]);
}
