//! Lists the project's files for the library to include, and hashes them.

use std::hash::{DefaultHasher, Hash, Hasher};
use std::path::Path;
use std::{env, fs, io};

fn main() -> io::Result<()> {
    let root = Path::new("../..").canonicalize()?;
    // Cargo takes a path that is missing for one that has changed.
    for path in holdfast_checkout::ROOTS.iter().map(|it| root.join(it)).filter(|it| it.exists()) {
        println!("cargo::rerun-if-changed={}", path.display());
    }
    let files = holdfast_checkout::read(&root)?;
    let mut hasher = DefaultHasher::new();
    files.hash(&mut hasher);
    println!("cargo::rustc-env=SOURCES_HASH={:016x}", hasher.finish());

    let rows = files.iter().map(|(name, source)| {
        format!("({name:?}, {}, include_bytes!({:?})),\n", source.executable, root.join(name))
    });
    let out = env::var_os("OUT_DIR").expect("Cargo sets it");
    fs::write(Path::new(&out).join("files.rs"), format!("&[{}]", rows.collect::<String>()))
}
