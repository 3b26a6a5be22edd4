//! The commands that read policies, configurations and cells.

use nix::sys::signal::Signal;

use crate::streams::rules;
use crate::support::bitstream::svc;
use crate::support::folder::Folder;
use crate::support::program::{assert_fails, stdout};
use crate::support::proxy::{Proxy, Vp8Source, loopback};
use crate::{Case, case, lines, on_file, run, seconds_of, write};

/// The links grow with the cell, so that it stays as crowded.
fn cell(receivers: u32, points: u32) -> String {
    let point = |n: u32| {
        let share = f64::from(n + 1) / f64::from(points);
        format!("{{ rate = '{}kbit', quality = {:.4} }},", 40 + 2000 * n / points, share.sqrt())
    };
    lines(receivers, |n| {
        let (link, points) = (receivers * (200 + n * 37 % 800), lines(points, point));
        format!("[[receiver]]\nname = 'r{n}'\nlink-rate = '{link}kbit'\npoints = [{points}]")
    })
}

/// Each receiver has a loopback address of its own. `more` is added to its table.
fn site(streams: u32, receivers: u32, port: u16, more: fn(u32) -> String) -> String {
    let stream = |n| format!("[[stream]]\nname = 's{n}'\nlisten = '127.0.0.1:0'\ncodec = 'vp8'");
    let receiver = |n: u32| {
        let (stream, host) = (n % streams, format!("127.1.{}.{}", n / 250, 1 + n % 250));
        format!("[[receiver]]\nstream = 's{stream}'\naddress = '{host}:{port}'\n{}", more(n))
    };
    lines(streams, stream) + &lines(receivers, receiver)
}

fn fixed_rate(_: u32) -> String {
    "link-rate = '1000gbit'".into()
}

/// Starts the proxy, reloads it and reads its metrics. It gets no video, and so sends nothing.
fn start_and_reload(config: &str) -> f64 {
    seconds_of(|| {
        let mut proxy = Proxy::start(config);
        proxy.process.signal(Signal::SIGHUP);
        proxy.process.line_after("reloaded");
        proxy.metrics()
    })
}

/// Serves thin video for 2 s, to one socket that takes the packets of all receivers.
fn serve(receivers: u32, meanwhile: impl FnOnce(&Proxy)) {
    let sink = loopback();
    let address = sink.local_addr().unwrap();
    let receiver = |n| {
        format!(
            "[[receiver]]\nname = 'r{n}'\nstream = 's0'\naddress = '{address}'\n{}",
            fixed_rate(n)
        )
    };
    let proxy = Proxy::start(&(site(1, 0, 0, fixed_rate) + &lines(receivers, receiver)));
    let source = Vp8Source::blank(loopback(), proxy.input(), [100; 3]);
    sink.recv(&mut [0; 200]).unwrap();
    std::thread::sleep(std::time::Duration::from_secs(2));
    drop(source);
    meanwhile(&proxy);
}

fn route(folder: &Folder, flag: &str, text: String) -> f64 {
    write(folder, "in.txt", text);
    run(folder, &format!("route --inside a --outside b --rate 1mbit --dry-run {flag} in.txt"))
}

pub fn cases() -> Vec<Case> {
    let mut cases = Vec::new();
    for (name, key) in [
        ("", ""),
        (", primal-dual", "allocator = 'primal-dual'\n"),
        (", equal quality", "equal-quality = true\n"),
    ] {
        let allocate = |what, size, cell: fn(u32) -> String| {
            let input = move |size| key.to_owned() + &cell(size);
            on_file(format!("allocate{name}: {what}"), size, "allocate in", input)
        };
        cases.push(allocate("receivers", 1000, |n| cell(n, 8)));
        cases.push(allocate("points", 25, |n| cell(200, n)));
    }
    cases.extend([
        on_file("check: rules", 100, "check in", rules),
        on_file("check: comments", 50_000, "check in", |n| lines(n, |n| format!("# {n}"))),
        on_file("check: receivers", 1000, "check in", |n| site(1, n, 9, fixed_rate)),
        case("check: unknown keys", 10_000, |folder, n| {
            write(folder, "in", lines(n, |n| format!("key{n} = 1")));
            seconds_of(|| assert_fails(&mut folder.layergate("check in"), 2, &["unknown key"]))
        }),
        case("check: lines that are not TOML", 10_000, |folder, n| {
            write(folder, "in", lines(n, |n| format!("line {n} = = ]")));
            seconds_of(|| assert_fails(&mut folder.layergate("check in"), 2, &["line 1"]))
        }),
        case("check: pictures of a proxy's file", 20_000, |folder, n| {
            write(folder, "video.264", svc(n, 10, [100, 200]));
            write(folder, "in", "[[stream]]\nname = 's'\nsource = 'video.264'");
            run(folder, "check in")
        }),
        case("route --dry-run: rules", 100, |folder, n| route(folder, "--policy", rules(n))),
        case("route --dry-run: lines of SDP", 10_000, |folder, n| {
            let video = "v=0\no=- 0 0 IN IP4 127.0.0.1\ns=-\nt=0 0\nm=video 9 RTP/AVP 96\n";
            let more = lines(n, |n| format!("a=ssrc:{n} cname:camera"));
            route(folder, "--sdp", format!("{video}a=rtpmap:96 VP8/90000\n{more}"))
        }),
        case("edge, start and reload: receivers", 400, |_, n| {
            start_and_reload(&site(1, n, 9, fixed_rate))
        }),
        case("edge, start and reload: measured receivers", 400, |_, n| {
            start_and_reload(&site(1, n, 9, |_| String::new()))
        }),
        case("edge, start and reload: receivers with SDP files", 100, |_, n| {
            start_and_reload(&site(1, n, 9, |n| format!("sdp = '{n}.sdp'")))
        }),
        case("edge, start and reload: streams of 16 receivers", 25, |_, n| {
            start_and_reload(&site(n, 16 * n, 9, fixed_rate))
        }),
        case("edge, serving: receivers", 100, |_, n| seconds_of(|| serve(n, |_| ()))),
        case("top --once: receivers", 100, |folder, n| {
            let mut seconds = 0.0;
            serve(n, |proxy| {
                let top = format!("top --once --interval 200ms {}", proxy.said_after("metrics at"));
                seconds = seconds_of(|| stdout(&mut folder.layergate(&top)));
            });
            seconds
        }),
    ]);
    cases
}
