/* How the fast paths read a packet that needs no closer look. */
#pragma once

#include "balancer/access/rules.h"
#include "balancer/parse/offload.h"
#include "balancer/parse/parse.h"

INLINE void take_datagram(struct packet *p, const void *ip, const bool ipv6, const bool tcp)
{
	if (ipv6)
		take_ipv6(p, ip);
	else
		take_ipv4(p, ip);
	if (tcp)
		read_tcp(&p->in, ip + ip_header_length(ipv6), p->ip_length - ip_header_length(ipv6));
	else
		read_udp(&p->in, ip + ip_header_length(ipv6));
	p->ip_offset = ETH_HLEN;
	p->payload_offset = ETH_HLEN + ip_header_length(ipv6) + sizeof(struct udphdr);
}

/* A short header with room for any CID, or a segment that neither opens nor ends its connection. */
INLINE bool is_routine(const void *transport, const void *end, const bool tcp)
{
	const __u8 *octets = transport;

	if (tcp)
		return transport + TCP_HEADER_LENGTH <= end && (octets[TCP_FLAGS_OFFSET] & (TCP_SYN | TCP_FIN | TCP_RST | TCP_ACK)) == TCP_ACK;
	return transport + sizeof(struct udphdr) + 1 + MAX_CID_LENGTH <= end && !(octets[sizeof(struct udphdr)] & QUIC_LONG_HEADER);
}

/* The slow path drops and counts what this refuses. */
INLINE bool denies_sender(const struct packet *p, __u32 service, const void *ip, const bool ipv6)
{
	const struct address client = ipv6 ? read_address(&((struct ipv6hdr *)ip)->saddr) : from_ipv4(((struct iphdr *)ip)->saddr);

	return denies_client(p, service, &client, ipv6);
}

/* Reads a routine packet that is for this host, and whole. Returns its IP header, or NULL for any other. */
INLINE const void *take_routine_packet(struct xdp_md *ctx, struct packet *p, const bool ipv6, const bool tcp)
{
	const struct runtime *live = lookup(&runtime, 0);
	const void *eth = frame_start(ctx), *ip = eth + ETH_HLEN, *end = frame_end(ctx);

	if (!live || live->trace_budget > 0 || live->hops_moved || !is_routine(ip + ip_header_length(ipv6), end, tcp) ||
	    destination_mac(eth) != settings.macs[0])
		return NULL;

	take_datagram(p, ip, ipv6, tcp);
	if (p->ip_length > end - ip || p->ip_length != datagram_length(&p->in) ||
	    p->in.payload_length < (tcp ? TCP_HEADER_LENGTH - sizeof(struct udphdr) : 1 + MAX_CID_LENGTH) ||
	    (settings.link.unfinished_checksums && looks_unfinished(&p->in)))
		return NULL;
	p->generation = live_generation();
	p->injected = p->displacement = 0;
	return ip;
}
