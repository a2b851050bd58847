//! Links the hypervisor at the fixed address that its Multiboot header names.

fn main() {
    let folder = std::env::var("CARGO_MANIFEST_DIR").expect("cargo sets it");
    println!("cargo::rerun-if-changed=hypervisor.ld");
    println!("cargo::rustc-link-arg-bins=--script={folder}/hypervisor.ld");
    println!("cargo::rustc-link-arg-bins=--no-pie");
    println!("cargo::rustc-link-arg-bins=-zmax-page-size=4096");
}
