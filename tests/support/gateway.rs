//! The lab with its router as a NAT gateway behind a strict firewall. Its WAN is `out`.

use std::fs::File;
use std::os::fd::AsRawFd;
use std::os::unix::fs::OpenOptionsExt;

use super::lab::{Lab, Namespace, OUTSIDE, OUTSIDE_V6};
use super::program::{Running, stdout};

pub const WAN_ADDRESS: &str = "198.18.0.129";
/// Is forwarded to the same port of inside host 2.
pub const FORWARDED_PORT: u16 = 8080;

/// IPv4 is masqueraded and IPv6 routed. The outside has no route to the inside's IPv4 addresses.
const FIREWALL: &str = r#"
table inet gateway {
    chain input {
        type filter hook input priority 0; policy drop;
        iifname { "lo", "in" } accept
        ct state established,related accept
        meta l4proto ipv6-icmp accept
    }
    chain forward {
        type filter hook forward priority 0; policy drop;
        meta mark != 0 drop
        iifname "in" oifname "out" accept
        iifname "out" oifname "in" ct state established,related accept
        iifname "out" oifname "in" ct status dnat accept
    }
    chain arriving {
        type nat hook prerouting priority -100;
        iifname "out" meta l4proto { tcp, udp } th dport 8080 dnat ip to 198.18.0.2
    }
    chain leaving {
        type nat hook postrouting priority 100;
        oifname "out" meta nfproto ipv4 masquerade
    }
}"#;

impl Namespace {
    /// A TUN device, for as long as the file is open.
    #[allow(unsafe_code)]
    pub fn tun(&self, name: &str) -> File {
        let open = || {
            File::options()
                .read(true)
                .write(true)
                .custom_flags(libc::O_NONBLOCK)
                .open("/dev/net/tun")
        };
        let (file, mut request) = (self.enter(open).unwrap(), [0u8; size_of::<libc::ifreq>()]);
        request[..name.len()].copy_from_slice(name.as_bytes());
        request[libc::IFNAMSIZ..][..2]
            .copy_from_slice(&((libc::IFF_TUN | libc::IFF_NO_PI) as u16).to_ne_bytes());
        // SAFETY: the request reads and writes one `ifreq`.
        let result =
            unsafe { libc::ioctl(file.as_raw_fd(), libc::TUNSETIFF, request.as_mut_ptr()) };
        assert_eq!(result, 0);
        file
    }
}

impl Lab {
    pub fn behind_nat() -> Self {
        Self::new().into_gateway()
    }

    pub fn into_gateway(self) -> Self {
        let lab = self;
        lab.router.enter(|| {
            for key in ["ipv4/ip_forward", "ipv6/conf/all/forwarding", "ipv4/conf/all/rp_filter"] {
                std::fs::write(format!("/proc/sys/net/{key}"), "1").unwrap();
            }
        });
        // Neighbour discovery waits for link-local addresses, and these need not be checked first.
        for (host, port) in [(&lab.router, "in"), (&lab.inside, "eth0")] {
            host.run(&format!("ip address add fe80::{}/64 dev {port} nodad", port.len()));
        }
        lab.router.run(
            "ip address add 198.18.0.126/25 dev in; ip address add 2001:db8::fe/120 dev in nodad",
        );
        lab.inside.run("ip route add 198.18.0.128/25 via 198.18.0.126; ip route add 2001:db8::200/120 via 2001:db8::fe");
        lab.address_wan();
        stdout(lab.router.command("nft").arg(FIREWALL));
        lab
    }

    /// Gives both ends of the WAN their addresses.
    pub fn address_wan(&self) {
        self.router.run(&format!(
            "ip link set dev out up; ip address add {WAN_ADDRESS}/25 dev out;
             ip address add 2001:db8::201 dev out nodad; ip route replace {OUTSIDE_V6} dev out; ip address add fe80::1/64 dev out nodad"
        ));
        self.outside.run(&format!(
            "ip link set eth0 up; ip address flush dev eth0; ip address add {OUTSIDE}/25 dev eth0;
             ip address add {OUTSIDE_V6} dev eth0 nodad; ip address add fe80::2/64 dev eth0 nodad;
             ip route replace 2001:db8::201 dev eth0;
             ip route replace 2001:db8::/120 via 2001:db8::201"
        ));
    }

    /// Starts the router on the WAN, with metrics, and waits until a ping has crossed it.
    pub fn route_wan(&self, flags: &str) -> Running {
        let mut router =
            self.router.start(&format!("layergate route --wan out --metrics 9464 {flags}"));
        router.line_after("routing");
        self.inside.run(&format!("ping -c1 -i0.05 -w10 {OUTSIDE}"));
        router
    }
}
