//! Starting, stopping and watching the router.

use std::net::{TcpStream, UdpSocket};

use nix::sys::signal::Signal;

use crate::support::frames::Header;
use crate::support::lab::{BACK_ENDS, Lab, OUTSIDE};
use crate::support::program::{assert_fails, command, stdout, wait_for};

const ROUTE: &str = "layergate route --inside in --outside out --rate 1mbit";

#[test]
#[ignore = "needs root and iproute2"]
fn auto_takes_af_xdp_where_it_works_and_says_why_not() {
    assert!(Lab::new().route("--rate 1mbit").said.contains("on native AF_XDP"));

    let jumbo = Lab::with_links("mtu 9000");
    let router = jumbo.route("--rate 100mbit");
    assert!(router.said.contains("MTU of 9000") && router.said.contains("on AF_PACKET"));
    jumbo.inside.run(&format!("ping -c1 -w5 -s8972 -M do {OUTSIDE}"));
    drop((router, jumbo));

    let lab = Lab::new();
    lab.router.run("ip address add 198.18.0.99/24 dev in");
    let said = &lab.route("--rate 1mbit").said;
    assert!(said.contains("198.18.0.99") && said.contains("on AF_PACKET"));
}

#[test]
#[ignore = "needs root and iproute2"]
fn it_outlives_a_link_flap_and_a_hang_up_and_leaves_nothing_behind() {
    for (io, signal) in
        [("xdp", Signal::SIGINT), ("packet", Signal::SIGTERM), ("xdp", Signal::SIGKILL)]
    {
        let lab = Lab::new();
        let router = lab.route(&format!("--io {io} --rate 1mbit"));
        router.signal(Signal::SIGHUP);
        lab.router.run("ip link set dev in down; ip link set dev out down; ip link set dev in up; ip link set dev out up");
        lab.inside.run(&format!("ping -c2 -i0.1 -w10 {OUTSIDE}"));
        assert!(lab.router.run("ip -d link").contains("promiscuity 1"));
        router.signal(signal);
        assert_eq!(router.finish().status.success(), signal != Signal::SIGKILL);
        let links = lab.router.run("ip -d link");
        assert!(!links.contains("xdp") && !links.contains("promiscuity 1"), "{links}");
        lab.route(&format!("--io {io} --rate 1mbit"));
    }
}

#[test]
#[ignore = "needs root, iproute2 and setpriv"]
fn what_it_cannot_run_on_is_named_with_the_remedy() {
    let lab = Lab::new();
    let unprivileged = format!("setpriv --bounding-set=-all --inh-caps=-all {ROUTE}");
    assert_fails(&mut lab.router.command(&unprivileged), 1, &["sudo", "CAP_NET_RAW"]);
    let raw_only = format!("setpriv --bounding-set=-all,+net_raw --inh-caps=-all {ROUTE} --io xdp");
    assert_fails(&mut lab.router.command(&raw_only), 1, &["CAP_BPF", "--io packet"]);
    assert_fails(
        &mut lab.router.command(&ROUTE.replace("out ", "lo ")),
        1,
        &["lo is not an Ethernet"],
    );
    for io in BACK_ENDS {
        let router = lab.route(&format!("--io {io} --rate 1mbit"));
        assert_fails(&mut lab.router.command(ROUTE), 1, &["another layergate"]);
        if io == "packet" {
            lab.router.run("ip link delete dev out");
            let output = router.finish();
            assert!(
                output.status.code() == Some(1)
                    && String::from_utf8_lossy(&output.stderr).contains("out has been removed")
            );
        }
    }
    lab.router.run("ip link add name out type veth");
    assert_fails(&mut lab.router.command(ROUTE), 1, &["ip link set out up"]);
}

#[test]
#[ignore = "needs root, iproute2 and promtool"]
fn metrics_count_by_class_layer_and_reason_and_are_all_documented() {
    let (lab, folder) = (Lab::new(), tempfile::tempdir().unwrap());
    let config = folder.path().join("router.toml");
    std::fs::write(
        &config,
        "rate = '9gbit'\ndown-rate = '5mbit'\nio = 'Packet'\npolicy = 'weighted'",
    )
    .unwrap();
    let _router = lab.route(&format!("--config {} --rate 1mbit", config.display()));
    let _idle_scraper = lab.router.enter(|| TcpStream::connect("127.0.0.1:9464")).unwrap();
    let sender = lab.inside.enter(|| UdpSocket::bind("0.0.0.0:0")).unwrap();
    let live = Header { expires: true, due_ms: 500, p_t: 1.0, ..Header::default() };
    let too_large = Header { layer: [1, 0, 0], length: 120_000, ..live };
    let blocks = [
        Header { p_q: 1.0, length: 2400, ..live },
        too_large,
        Header { layer: [1, 2, 0], length: 3600, ..live },
    ];
    for payload in
        blocks.into_iter().flat_map(Header::datagrams).chain([live.bytes()[..9].to_vec()])
    {
        sender.send_to(&payload, (OUTSIDE, 9000)).unwrap();
    }
    wait_for("the metrics", 5, || {
        (lab.metric("malformed_headers_total", &[]) == 1.0).then_some(())
    });
    assert_eq!(lab.metric("received_packets_total", &["up", "media"]), 105.0);
    assert_eq!(lab.metric("layer_received_bytes_total", &["spatial=\"0\""]), 2.0 * 1274.0);
    assert_eq!(
        lab.metric("layer_dropped_packets_total", &["temporal=\"2\"", "lower_layer_lost"]),
        3.0
    );
    assert!(lab.metric("dropped_packets_total", &["media", "deadline"]) > 90.0);
    assert_eq!(
        ["up", "down"].map(|way| lab.metric("rate_bytes_per_second", &[way])),
        [125_000.0, 625_000.0]
    );
    assert_eq!(lab.metric("router_info", &["io=\"packet\"", "policy=\"weighted\""]), 1.0);

    let page = folder.path().join("page");
    std::fs::write(&page, lab.metrics()).unwrap();
    stdout(command("promtool check metrics").stdin(std::fs::File::open(&page).unwrap()));
    for name in
        lab.metrics().lines().filter_map(|line| line.strip_prefix("# TYPE ")?.split(' ').next())
    {
        let either = name
            .replace("_packets_total", "_{packets,bytes}_total")
            .replace("_bytes_total", "_{packets,bytes}_total");
        let docs = include_str!("../../docs/metrics.md");
        assert!(
            docs.contains(&format!("`{name}`")) || docs.contains(&format!("`{either}`")),
            "{name}"
        );
    }
}
