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

/* What the fast paths read behind the IP header: a TCP header, or a UDP header and room for any CID. */
INLINE __u32 routine_length(const bool tcp)
{
	return tcp ? TCP_HEADER_LENGTH : sizeof(struct udphdr) + 1 + MAX_CID_LENGTH;
}

/* A short header, or a segment that neither opens nor ends its connection. */
INLINE bool is_routine(const __u8 *transport, const void *end, const bool tcp)
{
	if ((void *)transport + routine_length(tcp) > end)
		return false;
	return tcp ? (transport[TCP_FLAGS_OFFSET] & (TCP_SYN | TCP_FIN | TCP_RST | TCP_ACK)) == TCP_ACK :
		     !(transport[sizeof(struct udphdr)] & QUIC_LONG_HEADER);
}

/* The slow path drops and counts what this refuses. */
INLINE bool denies_sender(const struct packet *p, __u32 service, const void *ip, const bool ipv6)
{
	const struct address client = ipv6 ? read_address(&((struct ipv6hdr *)ip)->saddr) : from_ipv4(((struct iphdr *)ip)->saddr);

	return denies_client(p, service, &client, ipv6);
}

/* Reads a packet that is for this host, and whole. Returns its IP header, or NULL for any other. */
INLINE const void *take_whole_packet(struct xdp_md *ctx, struct packet *p, const bool ipv6, const bool tcp)
{
	const struct runtime *live = lookup(&runtime, 0);
	const void *eth = frame_start(ctx), *ip = eth + ETH_HLEN, *end = frame_end(ctx);

	if (ip + ip_header_length(ipv6) + routine_length(tcp) > end || !live || live->trace_budget > 0 || live->hops_moved ||
	    destination_mac(eth) != settings.macs[0])
		return NULL;

	take_datagram(p, ip, ipv6, tcp);
	if (p->ip_length > end - ip || p->ip_length != datagram_length(&p->in) ||
	    p->in.payload_length < routine_length(tcp) - sizeof(struct udphdr) ||
	    (settings.link.unfinished_checksums && looks_unfinished(&p->in)))
		return NULL;
	p->generation = live_generation();
	p->injected = p->displacement = p->relay_task = 0;
	return ip;
}

INLINE const void *take_routine_packet(struct xdp_md *ctx, struct packet *p, const bool ipv6, const bool tcp)
{
	return is_routine(frame_start(ctx) + ETH_HLEN + ip_header_length(ipv6), frame_end(ctx), tcp) ? take_whole_packet(ctx, p, ipv6, tcp) : NULL;
}
