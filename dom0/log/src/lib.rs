//! The log behind the levels `deferred` and `logged`. `docs/durability.md` is its manual.
//!
//! ```text
//!  device model                                  the log's server
//!  LoggedDisk ── a Volume for each journal ──►   SharedLog ── Store ── Ring ──► the log
//!                    │ checkpoint                group commit   index   format
//!                    ▼
//!                  home ◄──────────────── recovery ─────────────────────────────┘
//! ```
//!
//! A [`LoggedDisk`] learns of commits from the hypervisor, through [`Journals`]. Each volume writes
//! a *stream* of records: a label, its commits, and an end. Meanwhile its disk bears a *mark* that
//! names the stream. All I/O goes through [`Medium`], so that tests can cut the power anywhere.

#![forbid(unsafe_code)]

mod block;
mod changes;
mod confinement;
mod connection;
mod context;
mod disk;
mod errors;
mod file_system;
mod follower;
mod header;
mod home;
mod journals;
mod lock;
mod mark;
mod medium;
mod mirror;
mod mounts;
mod partitions;
mod random;
mod record;
pub mod recovery;
mod remote;
mod ring;
mod shared;
mod store;
pub mod superblock;
mod volume;
pub mod write_home;

use self::errors::malformed;
use self::lock::lock;
use self::random::random;

pub use self::block::{BLOCK, Page};
pub use self::confinement::Confinement;
pub use self::connection::{Log, Receipt, Stream, Survey};
pub use self::context::Settings;
pub use self::disk::LoggedDisk;
pub use self::errors::OpenError;
pub use self::file_system::FileSystem;
pub use self::home::{Traffic, is_permanent};
pub use self::journals::{Change, Commit, Hint, Journal, Journals, Lookup};
pub use self::medium::Medium;
pub use self::record::Label;
pub use self::remote::{Remote, refuse, serve, serve_guarded};
pub use self::ring::{SMALLEST_LOG, is_blank, wipe};
pub use self::shared::{Session, SharedLog};
