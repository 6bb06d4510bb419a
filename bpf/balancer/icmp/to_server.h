/*
 * ICMP errors that quote a service's reply go to the server that sent it.
 * Rewrites p->in to the quoted flow as its client sends it; writes p->service, server and outcome.
 */
#pragma once

#include "balancer/access/rules.h"
#include "balancer/forward/forward.h"
#include "balancer/icmp/quote.h"
#include "balancer/join/chances.h"
#include "balancer/parse/listener.h"
#include "balancer/quic/route.h"
#include "balancer/tcp/route.h"
#include "balancer/udp/route.h"

/* After RFC 7915, for the errors that a sender acts on. Returns 0 for one to ignore. */
GLOBAL __u64 translate_error(__u64 word, int from_ipv6, int to_ipv6, int tcp)
{
	struct icmp_header icmp = (union icmp_error){ .word = word }.header;

	if (is_too_big(icmp, from_ipv6)) {
		__u32 mtu = bpf_ntohl(icmp.mtu);

		if ((!tcp && mtu < least_quic_mtu(from_ipv6)) || mtu > 0xffff - sizeof(struct ipv6hdr))
			return 0;
		return too_big(to_ipv6, mtu - ip_header_length(from_ipv6) + ip_header_length(to_ipv6)).word;
	}

	union icmp_error error = { { .type = icmp.type, .code = icmp.code } };

	if (from_ipv6 == to_ipv6) {
		error.header.mtu = icmp.mtu;
	} else if (icmp.type == (from_ipv6 ? ICMPV6_TIME_EXCEEDED : ICMP_TIME_EXCEEDED)) {
		error.header.type = to_ipv6 ? ICMPV6_TIME_EXCEEDED : ICMP_TIME_EXCEEDED;
	} else if (icmp.type == (from_ipv6 ? ICMPV6_UNREACHABLE : ICMP_UNREACHABLE)) {
		bool port = icmp.code == (from_ipv6 ? ICMPV6_PORT_UNREACHABLE : ICMP_PORT_UNREACHABLE);

		error.header.type = to_ipv6 ? ICMPV6_UNREACHABLE : ICMP_UNREACHABLE;
		if (to_ipv6)
			error.header.code = port ? ICMPV6_PORT_UNREACHABLE : ICMPV6_ADDRESS_UNREACHABLE;
		else
			error.header.code = port ? ICMP_PORT_UNREACHABLE : ICMP_HOST_UNREACHABLE;
	} else {
		return 0;
	}
	return error.word;
}

/* Rebuilds the error around the reply as the server sent it. p->in is the client's direction. */
GLOBAL int translate_icmp(struct xdp_md *ctx, __u64 error)
{
	struct packet *p = current_packet();
	const struct server *server = p ? configured(p, &servers, p->server) : NULL;

	if (!enabled(FEATURE_NAT | FEATURE_DNAT) || !server)
		return XDP_DROP;

	struct flow *flow = flow_at(p->flow);

	if (!flow || !flow->port_record)
		return drop(p, DROP_ICMP_NO_FLOW);
	address_to_server(p, server, flow->nat_source, flow->nat_port);
	if (!has_next_hop(server))
		return drop(p, DROP_NO_NEXT_HOP);
	if (hides_clients(p, server) && is_too_big((union icmp_error){ .word = error }.header, p->in.ipv6)) {
		/* TCP does not probe. Its segments fit 1,280 octets, and on a narrower path routers may cut them. */
		if (is_tcp(p))
			flow->tcp.is_path_narrow = true;
		return drop(p, DROP_ICMP_IGNORED);
	}
	if (!(error = translate_error(error, p->in.ipv6, server->ipv6, is_tcp(p))))
		return drop(p, DROP_ICMP_IGNORED);

	reverse(&p->out.tuple);
	carry_headers(p, server->ipv6, 0);
	p->out.ttl = p->in.ttl;

	const struct spliced_flow *spliced = is_tcp(p) && is_shifted(flow) ? spliced_flow_at(p->flow) : NULL;

	if (spliced)
		shift_number(&p->out.sequence, -spliced->splice.sequence_shift);
	p->out.checksum = p->in.checksum ? adjusted_checksum(p) : 0;

	__u32 quoted = icmp_end(p) - p->payload_offset;

	if (!write_icmp(ctx, error, quoted, server->source.word[0], server->source.word[1]))
		return drop(p, DROP_NO_HEADROOM);
	return transmit(ctx, p, hop_word(&server->hop));
}

INLINE int route_joined_error(struct packet *p, __u8 traffic_class)
{
	p->in.tcp_flags = 0;
	p->in.traffic_class = traffic_class;
	choose_joined_server();

	int action = came_from_server(p) ? give_next_chance() : CONTINUE;

	/* The owner takes an ICMP error and sends no claim, so silence does not mean that the server is dead. */
	if (came_from_server(p))
		await_no_answer(p->server);
	p->outcome = FORWARD_ICMP;
	return action == CONTINUE ? CONTINUE : drop(p, DROP_ICMP_NO_FLOW);
}

/* Returns CONTINUE if the error is to be forwarded as it is. It leaves p->service 0 if the error is about no service. */
GLOBAL int relay_to_server(struct xdp_md *ctx)
{
	struct packet *p = current_packet();

	if (!p)
		return XDP_PASS;

	union icmp_error error = read_error(ctx, p);

	if (!is_icmp_error(error.header.type, p->in.ipv6) || !is_transport(read_own_quote(ctx, p)))
		return pass(p, PASS_OTHER);

	p->service = if_served(p, find_service(p, &p->out.tuple.source, p->out.tuple.source_port), p->out.tcp);
	p->in.tcp = p->out.tcp;
	if (!p->service)
		return pass(p, PASS_OTHER);
	if (!is_icmp_intact(ctx))
		return drop(p, DROP_MALFORMED);

	/* Route it as a packet from the client that has no CID. */
	__u8 traffic_class = p->in.traffic_class;

	p->in = p->out;
	reverse(&p->in.tuple);
	p->cid_length = p->long_header = 0;
	if (denies_client(p, p->service, &p->in.tuple.source, p->in.ipv6))
		return drop(p, DROP_DENIED);
	identify_flow(p);
	if (is_joined(configured(p, &services, p->service)))
		return route_joined_error(p, traffic_class);
	if (is_tcp(p)) {
		/* The quote has the server's sequence number, which says nothing about a handshake of the client's. */
		p->in.tcp_flags = 0;
		p->segment = (struct segment){};
		choose_tcp_server();
	} else if (is_plain_udp(p)) {
		choose_udp_server();
		if (p->opens)
			p->flow = NO_ENTRY;
	} else {
		choose_server(p);

		/* The quote shows only the client's CID, so nothing says which of a socket's servers sent it. */
		if (p->socket.is_shared)
			return drop(p, DROP_ICMP_NO_FLOW);
	}
	p->outcome = FORWARD_ICMP;

	const struct server *server = configured(p, &servers, p->server);

	if (server && translates(server))
		return translate_icmp(ctx, error.word);
	p->in.traffic_class = traffic_class;
	return CONTINUE;
}
