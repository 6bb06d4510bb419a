/* The header of an ICMP or ICMPv6 error, and its types and codes. */
#pragma once

#include "lib/headers.h"

struct icmp_header {
	__u8 type;
	__u8 code;
	__u16 checksum;
	__be32 mtu;
};

#define ICMP_UNREACHABLE 3
#define ICMP_TIME_EXCEEDED 11
#define ICMP_PARAMETER_PROBLEM 12
#define ICMP_HOST_UNREACHABLE 1
#define ICMP_PORT_UNREACHABLE 3
#define ICMP_FRAGMENTATION_NEEDED 4

#define ICMPV6_UNREACHABLE 1
#define ICMPV6_TOO_BIG 2
#define ICMPV6_TIME_EXCEEDED 3
#define ICMPV6_PARAMETER_PROBLEM 4
#define ICMPV6_ADDRESS_UNREACHABLE 3
#define ICMPV6_PORT_UNREACHABLE 4

#define MIN_IPV4_MTU 68
#define MIN_IPV6_MTU 1280

INLINE bool is_too_big(struct icmp_header icmp, bool ipv6)
{
	return ipv6 ? icmp.type == ICMPV6_TOO_BIG : icmp.type == ICMP_UNREACHABLE && icmp.code == ICMP_FRAGMENTATION_NEEDED;
}

INLINE bool is_icmp_error(__u8 type, bool ipv6)
{
	if (ipv6)
		return type >= ICMPV6_UNREACHABLE && type <= ICMPV6_PARAMETER_PROBLEM;
	return type == ICMP_UNREACHABLE || type == ICMP_TIME_EXCEEDED || type == ICMP_PARAMETER_PROBLEM;
}

/* Type, code and MTU in one scalar, to pass to a global function. */
union icmp_error {
	struct icmp_header header;
	__u64 word;
};

INLINE union icmp_error too_big(bool ipv6, __u32 mtu)
{
	return (union icmp_error){ {
		.type = ipv6 ? ICMPV6_TOO_BIG : ICMP_UNREACHABLE,
		.code = ipv6 ? 0 : ICMP_FRAGMENTATION_NEEDED,
		.mtu = bpf_htonl(mtu),
	} };
}

INLINE __u64 sum_icmpv6_pseudo_header(const struct tuple *tuple, __u32 length)
{
	return sum_addresses(tuple, true) + bpf_htons(IPPROTO_ICMPV6) + bpf_htons(length);
}
