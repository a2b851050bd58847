//! Which figures go into which charts, and what is said of them.

use std::collections::BTreeSet;

use guest_abi::PAGE_SIZE;
use holdfast_conductor::{Case, Disk, Hypervisor, MOST_GUESTS, Mode};
use holdfast_ssd::{Layer, Wear};

use super::chart::{Chart, Series, divide};
use super::papers::Topic;
use super::units::Unit::{self, Bytes, Count, EmulatedSeconds, Percent, Seconds};
use crate::durability::{DATABASE_MODES, LEVELS, WRITERS, databases};
use crate::results::{Results, Spread};
use crate::suite::{DISKS, GUEST_COUNTS, MAIN_WORKLOADS, MODES, WORKLOADS};

pub struct Section {
    pub title: &'static str,
    pub note: &'static str,
    pub charts: Vec<Chart>,
}

/// Those that have something to show.
pub fn all(results: &Results) -> Vec<Section> {
    let sections = [
        time, counts, fsync, guests, growth, recovery, memory, costs, durability, peers, wear,
        vm_journal,
    ];
    let mut sections = Vec::from(sections.map(|section| section(results)));
    sections.iter_mut().for_each(|it| it.charts.retain(|chart| !chart.is_empty()));
    sections.retain(|it| !it.charts.is_empty());
    sections
}

/// The README's chart.
pub fn headline(results: &Results) -> Chart {
    let mut chart = against_journal("Speed", EmulatedSeconds);
    for workload in ["seq_write", "rnd_write", "postmark", "untar"] {
        let speed = |it| duration(results, &results.scope.case(workload, Disk::Modelled, it));
        let modes = [Mode::Journal, Mode::Vma, Mode::None];
        chart.add(workload, modes.map(|it| (mode(it), speed(it).map(invert))));
    }
    chart
}

/// Grey, and Okabe and Ito's colours for the colour-blind.
fn mode(mode: Mode) -> Series {
    let (name, colour) = match mode {
        Mode::Vma => ("data=vma", "#0072b2"),
        Mode::Journal => ("data=journal", "#e69f00"),
        Mode::Ordered => ("data=ordered", "#009e73"),
        Mode::Writeback => ("data=writeback", "#cc79a7"),
        Mode::None => ("no journal", "#b0b0b0"),
        Mode::Deferred => ("deferred", "#56b4e9"),
        Mode::Logged => ("logged", "#d55e00"),
        Mode::Whole => ("logged, deltas=0", "#d9cb3a"),
        Mode::Twice => ("logged, write_once=0", "#009e73"),
        Mode::Inplace => ("logged, in place", "#cc79a7"),
    };
    Series { name: name.into(), colour }
}

/// One of several bars that are all of data=vma.
fn vma(name: impl ToString) -> Series {
    Series { name: name.to_string(), ..mode(Mode::Vma) }
}

fn hypervisor(hypervisor: Hypervisor) -> Series {
    let (name, colour) = match hypervisor {
        Hypervisor::Holdfast => ("Holdfast", "#56b4e9"),
        Hypervisor::Kvm => ("KVM", "#d55e00"),
        Hypervisor::Xen => ("Xen", "#d9cb3a"),
    };
    Series { name: name.into(), colour }
}

fn against_journal(title: impl Into<String>, unit: Unit) -> Chart {
    Chart::new(title, unit).relative_to(mode(Mode::Journal))
}

fn in_all_modes(value: impl Fn(Mode) -> Option<Spread>) -> [(Series, Option<Spread>); 5] {
    MODES.map(|it| (mode(it), value(it)))
}

fn invert(it: Spread) -> Spread {
    Spread { median: 1.0 / it.median, least: 1.0 / it.most, most: 1.0 / it.least }
}

/// The run's time, or for a workload with a rate the time of a unit of its work.
fn duration(results: &Results, case: &Case) -> Option<Spread> {
    results.spread(case, "rate").map(invert).or_else(|| results.spread(case, "seconds"))
}

/// The disk for figures that hardly depend on it.
fn main_disk(results: &Results) -> Disk {
    let is_measured = |disk: &Disk| results.scope.disks.contains(disk);
    DISKS.into_iter().find(is_measured).unwrap_or(Disk::Modelled)
}

/// The paper's times are of a real disk, which only the modelled one resembles.
fn time_chart(disk: Disk) -> Chart {
    against_journal(format!("Time on the {disk} disk"), EmulatedSeconds)
        .citing((disk == Disk::Modelled).then_some(Topic::Time))
}

fn time(results: &Results) -> Section {
    let chart = |disk| {
        let mut chart = time_chart(disk);
        for workload in WORKLOADS {
            let time = |mode| duration(results, &results.scope.case(workload, disk, mode));
            chart.add(workload, in_all_modes(time));
        }
        chart
    };
    Section {
        title: "Time",
        note: "One guest, unmount included. dbench runs for a fixed time, so its figure is the \
            time for a megabyte. The paper's figures are over 1 to 8 guests, and its \
            “outperforms by” is read as time saved.",
        charts: DISKS.map(chart).into(),
    }
}

fn counts(results: &Results) -> Section {
    let disk = main_disk(results);
    let chart = |(title, figure, unit, topic): (_, _, _, Option<Topic>)| {
        let mut chart = against_journal(format!("{title}, {disk} disk"), unit).citing(topic);
        for workload in WORKLOADS {
            let count = |mode| results.spread(&results.scope.case(workload, disk, mode), figure);
            chart.add(workload, in_all_modes(count));
        }
        chart
    };
    let figures = [
        ("Bytes written", "disk_write_bytes", Bytes, Some(Topic::Bytes)),
        ("Write requests", "disk_writes", Count, None),
        ("Flushes", "disk_flushes", Count, None),
        ("Reads and writes below dom0's cache", "platter_requests", Count, None),
    ];
    Section {
        title: "Bytes, requests and flushes",
        note: "Counted below the guest, unmount included, so they hold on any hardware. dbench \
            is the exception: it runs for a fixed time, so a faster mode does more work.",
        charts: figures.map(chart).into(),
    }
}

fn fsync(results: &Results) -> Section {
    let chart = |disk| {
        let mut chart = against_journal(format!("Latency on the {disk} disk"), EmulatedSeconds);
        for rank in ["median", "p99"] {
            let figure = format!("fsync_{rank}_seconds");
            let latency = |mode| results.spread(&results.scope.case("fsync", disk, mode), &figure);
            chart.add(rank, in_all_modes(latency));
        }
        chart
    };
    Section {
        title: "fsync latency",
        note: "Appends of 4 KiB, each with fsync.",
        charts: DISKS.map(chart).into(),
    }
}

fn guests(results: &Results) -> Section {
    let scope = &results.scope;
    let counts = || [1].into_iter().chain(GUEST_COUNTS).filter(|_| scope.has("guests"));
    let name = |guests| format!("{guests} guest{}", if guests == 1 { "" } else { "s" });
    let mut scaling = Chart::new("Time of data=vma", EmulatedSeconds).relative_to(vma(name(1)));
    let mut charts = Vec::new();
    for disk in DISKS {
        let mut chart = time_chart(disk);
        for workload in MAIN_WORKLOADS {
            let time = |guests, mode| {
                let case = scope.case(workload, disk, mode);
                duration(results, &Case { guests, size: scope.tenth(), ..case })
            };
            for guests in counts() {
                let label = format!("{workload}, {}", name(guests));
                chart.add(label, in_all_modes(|mode| time(guests, mode)));
            }
            let times = counts().map(|it| (vma(name(it)), time(it, Mode::Vma)));
            scaling.add(format!("{workload}, {disk} disk"), times);
        }
        charts.push(chart);
    }
    charts.push(scaling);
    Section {
        title: "Several guests",
        note: "Each guest runs the whole workload, at a smaller size, on its own partition of one \
            disk. The time is the mean over the guests. The paper's figure is its best at any \
            number of guests.",
        charts,
    }
}

fn growth(results: &Results) -> Section {
    let (scope, tenth) = (&results.scope, results.scope.tenth());
    let series = |size| vma(format!("size {size}%"));
    let mut chart = Chart::new("Time of data=vma", EmulatedSeconds).relative_to(series(tenth));
    for workload in MAIN_WORKLOADS.into_iter().filter(|_| scope.has("growth")) {
        let case = |size| Case { size, ..scope.case(workload, Disk::Modelled, Mode::Vma) };
        let sizes = [tenth, tenth.saturating_mul(10)];
        chart.add(workload, sizes.map(|it| (series(it), duration(results, &case(it)))));
    }
    Section {
        title: "Growth",
        note: "Ten times the data, on the modelled disk. Linear growth gives 10.",
        charts: vec![chart],
    }
}

fn recovery(results: &Results) -> Section {
    let case = |mode| results.scope.case("recovery", Disk::Modelled, mode);
    let mut time = against_journal("Time", EmulatedSeconds).citing(Topic::Recovery);
    time.add("replay and mount", in_all_modes(|it| results.spread(&case(it), "seconds")));
    let mut bytes = against_journal("Bytes written", Bytes);
    let written = |mode| results.spread(&case(mode), "platter_write_bytes");
    bytes.add("replay and mount", in_all_modes(written));
    Section {
        title: "Recovery",
        note: "From a crash to a mounted file system, without the boot between, on the modelled \
            disk. Ours crashes with unpacked sources in the journal, and the paper's halfway \
            through each of three workloads.",
        charts: vec![time, bytes],
    }
}

fn vma_case(results: &Results, workload: &str) -> Case {
    results.scope.case(workload, main_disk(results), Mode::Vma)
}

/// A bar for each workload, all in one group.
fn by_workload(mut chart: Chart, label: &str, value: impl Fn(&str) -> Option<Spread>) -> Chart {
    chart.add(label, WORKLOADS.map(|it| (vma(it), value(it))));
    chart
}

/// A group for each workload, where the paper has figures by workload.
fn per_workload(mut chart: Chart, value: impl Fn(&str) -> Option<Spread>) -> Chart {
    WORKLOADS.into_iter().for_each(|it| chart.add(it, [(mode(Mode::Vma), value(it))]));
    chart
}

fn memory(results: &Results) -> Section {
    let peak = |workload: &str, figure| results.spread(&vma_case(results, workload), figure);
    let pages = |workload: &str| peak(workload, "peak_journal_bytes");
    let tuple_sizes = results.vm_journal.iter().filter_map(|it| it.figures.get("bytes"));
    let tuple_bytes = tuple_sizes.map(|it| it.median).reduce(f64::max);
    let tuples = |workload: &str| divide(pages(workload)?, PAGE_SIZE as f64 / tuple_bytes?);
    let chart = |title| Chart::new(title, Bytes);
    Section {
        title: "Memory",
        note: "The peaks of samples, which a short run can miss. A page in the journal is the \
            guest's own, unless it has been copied. The tuples' size is an estimate: the pages, \
            times the most that vm_journal alone holds for one.",
        charts: vec![
            by_workload(chart("Pages in the journal"), "data=vma", pages),
            by_workload(
                chart("Tuples in the hypervisor, estimated").citing(Topic::Tuples),
                "data=vma",
                tuples,
            ),
            per_workload(chart("Copies, at a write or at a commit").citing(Topic::Copies), |it| {
                peak(it, "peak_copy_bytes")
            }),
        ],
    }
}

fn costs(results: &Results) -> Section {
    let spread = |workload: &str, name: &str| results.spread(&vma_case(results, workload), name);
    let median = |workload: &str, name: &str| Some(spread(workload, name)?.median);
    let seconds = |workload: &str, operation| spread(workload, &format!("{operation}_seconds"));
    let calls = |workload: &str, operation| median(workload, &format!("{operation}_calls"));

    let mut per_call =
        Chart::new("Emulated time of a call", EmulatedSeconds).citing(Topic::CallCost);
    for operation in ["init", "mprotect", "query", "cleanup", "recover", "write_fault"] {
        let cost = |workload| divide(seconds(workload, operation)?, calls(workload, operation)?);
        let label = match operation {
            "write_fault" => "write fault".into(),
            _ => format!("LOG_OP_{}", operation.to_uppercase()),
        };
        per_call
            .add(label, WORKLOADS.into_iter().chain(["recovery"]).map(|it| (vma(it), cost(it))));
    }
    if !per_call.is_empty() {
        let exit = WORKLOADS.into_iter().find_map(|it| spread(it, "exit_seconds"));
        per_call.add("for scale: the way in and out", [(vma("null hypercall"), exit)]);
    }

    let per_page = Chart::new("Emulated time for a page", EmulatedSeconds).citing(Topic::PageCost);
    let per_page = by_workload(per_page, "LOG_OP_MPROTECT, releases included", |it| {
        divide(
            seconds(it, "mprotect")?,
            median(it, "pages_protected")? + median(it, "pages_copied")?,
        )
    });

    let share = Chart::new("Share of the run's time in MPROTECT and write faults", Percent);
    let share = per_workload(share.citing(Topic::Overhead), |it| {
        let cost = results.journal_seconds(&vma_case(results, it))?;
        divide(cost, median(it, "seconds")? / 100.0)
    });
    Section {
        title: "The cost of LOG_OP",
        note: "Time in the hypervisor. Only the share includes the way in and out. Ours are an \
            emulator's times and the paper's a Pentium 4's, so only the shares can be compared.",
        charts: vec![per_call, per_page, share],
    }
}

fn durability(results: &Results) -> Section {
    let case = |workload: &str, mode| results.scope.case(workload, Disk::Modelled, mode);
    let mut bytes = against_journal("Bytes written, to the log and the disk", Bytes);
    let mut time = against_journal("Time", EmulatedSeconds);
    let mut sqlite = Chart::new("Time of SQLite", EmulatedSeconds).relative_to(mode(Mode::None));
    if results.scope.has("durability") {
        for (workload, _, without) in WRITERS {
            let modes = || LEVELS.into_iter().chain([without]);
            let written = |it| results.spread(&case(workload, it), "platter_write_bytes");
            bytes.add(workload, modes().map(|it| (mode(it), written(it))));
            time.add(
                workload,
                modes().map(|it| (mode(it), duration(results, &case(workload, it)))),
            );
        }
        for guests in [1, MOST_GUESTS] {
            let each = |it| (mode(it), duration(results, &Case { guests, ..case("syncs", it) }));
            time.add(format!("fsync, {guests} at once"), LEVELS.map(each));
        }
        for workload in databases() {
            let each = |it| (mode(it), duration(results, &case(&workload, it)));
            sqlite.add(workload.trim_start_matches("database:"), DATABASE_MODES.map(each));
        }
    }
    Section {
        title: "Durability",
        note: "The levels that survive the host's loss of power. The log is a partition of the \
            same modelled disk. SQLite's cases are its journal mode, its verb, and the rows in a \
            transaction.",
        charts: vec![bytes, time, sqlite],
    }
}

fn peers(results: &Results) -> Section {
    let chart = |title, workloads: &[&str], modes: &[Mode]| {
        let mut chart =
            Chart::new(title, EmulatedSeconds).relative_to(hypervisor(Hypervisor::Holdfast));
        for &workload in workloads.iter().filter(|_| results.scope.has("peers")) {
            for &mounted in modes {
                let case = results.scope.case(workload, Disk::Unthrottled, mounted);
                let time = |hypervisor| duration(results, &Case { hypervisor, ..case.clone() });
                let label = match mounted {
                    Mode::None => workload.into(),
                    _ => format!("{workload}, {}", mode(mounted).name),
                };
                let all = [Hypervisor::Holdfast, Hypervisor::Kvm, Hypervisor::Xen];
                chart.add(label, all.map(|it| (hypervisor(it), time(it))));
            }
        }
        chart
    };
    let stock = [Mode::Journal, Mode::Ordered];
    Section {
        title: "Peers",
        note: "Each hypervisor runs in the same emulator, with the unthrottled disk.",
        charts: vec![
            chart("Time", &["boot", "hypercall", "cpu", "disk"], &[Mode::None]),
            chart("Time of stock ext4", &["seq_write", "postmark", "fsync"], &stock),
        ],
    }
}

fn wear(results: &Results) -> Section {
    let workloads: BTreeSet<_> = results.ssd.iter().map(|it| &it.case.workload).collect();
    // What a trace asks of the SSD is the same under every layer.
    let (any_layer, each_layer) = (&[None][..], &Layer::ALL.map(Some)[..]);
    let chart = |title, unit, topic, layers: &[Option<Layer>], figure: fn(&Wear) -> f64| {
        let mut chart = against_journal(title, unit).citing(Some(topic));
        for &workload in &workloads {
            for layer in layers {
                let value = |mode| {
                    let mut rows =
                        results.ssd.iter().filter(|it| layer.is_none_or(|l| l == it.layer));
                    let row = rows.find(|it| it.case.workload == *workload && it.case.mode == mode);
                    Some(Spread::of(vec![figure(&row?.wear)]))
                };
                let label = layer.map_or(workload.clone(), |it| format!("{workload}, {it}"));
                chart.add(label, in_all_modes(value));
            }
        }
        chart
    };
    let traffic = |it: &Wear| it.bytes_read as f64 + it.bytes_written as f64;
    Section {
        title: "SSD wear",
        note: "One run's trace, replayed through a simulated SSD under three translation layers. \
            The paper ran 8 guests. Its ranges are over several workloads and all layers, and \
            its best is the layer's on any workload.",
        charts: vec![
            chart("Requests", Count, Topic::SsdRequests, any_layer, |it| it.requests as f64),
            chart("Bytes read and written", Bytes, Topic::SsdTraffic, any_layer, traffic),
            chart("Erases", Count, Topic::Erases, each_layer, |it| it.erases as f64),
            chart("GC time", Seconds, Topic::GcTime, each_layer, |it| it.gc_seconds),
        ],
    }
}

fn vm_journal(results: &Results) -> Section {
    let orders: BTreeSet<_> = results.vm_journal.iter().map(|it| &it.order).collect();
    let names: BTreeSet<_> = results.vm_journal.iter().flat_map(|it| it.figures.keys()).collect();
    let mut charts = Vec::new();
    for (title, suffix, unit, divisor) in
        [("Time", "_ns", Seconds, 1e9), ("Heap", "bytes", Bytes, 1.0)]
    {
        for &order in &orders {
            let mut chart = Chart::new(format!("{title} for a page, {order} blocks"), unit);
            for &name in names.iter().filter(|it| it.ends_with(suffix)) {
                let values = results.vm_journal.iter().filter(|it| it.order == *order).map(|row| {
                    let value = row.figures.get(name).and_then(|it| divide(*it, divisor));
                    (vma(format!("{} pages", row.tuples)), value)
                });
                chart.add(name.trim_end_matches("_ns").replace('_', " "), values);
            }
            charts.push(chart);
        }
    }
    Section {
        title: "vm_journal alone",
        note: "By the size of the journal. These are real CPU times, of the machine that ran the \
            benchmarks, with no emulator and no page tables.",
        charts,
    }
}
