/*
 * A router on the way to a server says that a packet is too big. It says so to us, or about addresses that the client
 * has never seen, so the client gets a new error about its own packet.
 * Rewrites p->in to that packet's headers; writes p->service, server, flow and outcome.
 *
 * Other errors from that side are not passed on. "Unreachable" would end a handshake whose next try can go to
 * another server.
 */
#pragma once

#include "balancer/icmp/quote.h"
#include "balancer/join/unwrap.h"
#include "balancer/nat/reply.h"

/* p->out is a quote. If `nat` or `dnat` sent that, makes it the client's packet and returns true. */
GLOBAL int untranslate_quote(void)
{
	struct packet *p = current_packet();

	if (!enabled(FEATURE_NAT | FEATURE_DNAT) || !p)
		return false;
	p->in.tcp = p->out.tcp;
	p->flow = find_holder(port_space_of(p));

	const struct flow *flow = flow_at(p->flow);
	__u32 number = flow ? READ_ONCE(flow->port_record) : 0;

	if (!flow || !recognise_reply() || !comes_from_side_of_server(p))
		return false;

	/* A checksum plus the headers' sum stays the same through a translation. */
	__u16 payload = sum_payload(&p->out);
	bool was_ipv6 = p->out.ipv6;

	if (!copy_client(number))
		return false;
	reverse(&p->out.tuple);
	p->out.ipv6 = !is_ipv4(&p->out.tuple.source);
	if (p->out.ipv6 != was_ipv6)
		p->out.label = plain_label(p->out.ipv6);
	if (p->out.checksum)
		p->out.checksum = udp_checksum(sum_headers(&p->out) + payload);
	return true;
}

/* p->out is a quote with this protocol. If it is a tunnel, reads the packet inside it and returns true. */
GLOBAL int unwrap_quote(struct xdp_md *ctx, __u32 protocol)
{
	const struct packet *p = current_packet();

	if (!enabled(FEATURE_IPIP | FEATURE_GUE) || !p)
		return false;
	if (protocol != IPPROTO_IPIP && protocol != IPPROTO_IPV6 && protocol != IPPROTO_UDP)
		return false;

	__u64 inner = p->payload_offset - (protocol == IPPROTO_UDP ? 0 : sizeof(struct udphdr));
	__u32 version = read_word(ctx, inner, icmp_end(p)) >> 4 & 15;

	return (version == 4 || version == 6) && is_transport(read_quote(ctx, inner, version == 6));
}

/* Whether p->in has a flow that we tunnel to the server whose address these two words are. */
GLOBAL int is_tunnelled_to(__u64 first_word, __u64 second_word)
{
	struct packet *p = current_packet();
	const struct address address = { { first_word, second_word } };

	if (!enabled(FEATURE_IPIP | FEATURE_GUE) || !p)
		return false;
	p->service = if_served(p, find_service(p, &p->in.tuple.destination, p->in.tuple.destination_port), p->in.tcp);
	identify_flow(p);
	p->flow = is_tcp(p) ? find_flow(TABLE_TCP_FLOWS, p->flow_hash, 0, NO_ENTRY) : find_flow(TABLE_FLOWS, p->flow_hash, 0, NO_ENTRY);

	const struct flow *flow = p->service ? flow_at(p->flow) : NULL;

	p->server = flow ? slot_of_id(p, flow->server) : 0;

	const struct server *server = configured(p, &servers, p->server);

	return p->server && server && tunnel_overhead(server) && same_address(&server->address, &address);
}

/* Takes the PROXY header off the quote. Returns its length. */
INLINE __u32 skip_proxy_header(struct packet *p)
{
	const struct service *service = configured(p, &services, p->service);

	if (!enabled(FEATURE_PROXY) || !service || !service->datagram_header || is_tcp(p))
		return 0;

	__u32 length = format_proxy_header(service->datagram_header);

	p->out.payload_length = (__u16)(p->out.payload_length - length);
	p->out.checksum = 0;
	return length;
}

/*
 * p->in and p->out are the client's packet, which was `growth` octets longer when it met a link of `mtu`.
 * The frame's quote of it ends at `end`, and `hop` leads to the client.
 */
GLOBAL int tell_client(struct xdp_md *ctx, __u32 mtu, int growth, __u32 end, __u64 hop)
{
	struct packet *p = current_packet();

	if (!p)
		return XDP_DROP;

	const struct address *us = &p->in.tuple.destination;
	__u32 prefix_length = skip_proxy_header(p), fitting = mtu - growth - prefix_length;

	p->long_header = false;
	if (fitting > 0xffff || fitting < (is_tcp(p) ? MIN_IPV4_MTU : least_quic_mtu(p->in.ipv6)))
		return drop(p, DROP_ICMP_IGNORED);
	if (!link_of(hop)->ifindex)
		return drop(p, DROP_NO_NEXT_HOP);

	/* An IPv6 host ignores a smaller number (RFC 8201, section 4). */
	if (p->in.ipv6 && fitting < MIN_IPV6_MTU)
		fitting = MIN_IPV6_MTU;
	p->payload_offset = p->payload_offset + prefix_length < end ? p->payload_offset + prefix_length : end;
	if (!write_icmp(ctx, too_big(p->in.ipv6, fitting).word, end - p->payload_offset, us->word[0], us->word[1]))
		return drop(p, DROP_NO_HEADROOM);
	p->outcome = FORWARD_ICMP;
	return transmit(ctx, p, hop);
}

INLINE __u64 way_of_flow(const struct packet *p)
{
	const struct flow *flow = flow_at(p->flow);

	return flow ? way_to_client(p, flow, &p->in.tuple.source) : 0;
}

/* p->out is a quote of UDP. If we have signed that for a joined server, makes p->in its client's packet and returns the way back. */
GLOBAL __u64 unwrap_joined_quote(struct xdp_md *ctx)
{
	struct packet *p = current_packet();
	const struct join_header *header = p ? frame_at(ctx, p->payload_offset % HEADERS_LIMIT, sizeof(*header) + 1) : NULL;

	if (!enabled(FEATURE_JOIN) || !header || !is_for_server(header->kind) || header->kind > JOIN_TAKE)
		return 0;
	p->returned = *header;
	p->in.tuple.source = p->out.tuple.source;

	__u32 protocol = read_quote(ctx, p->payload_offset + sizeof(*header), *(const __u8 *)(header + 1) >> 4 == 6);
	const struct tunnelled_flow flow = { p->out.tuple, protocol, p->out.ipv6 };
	bool is_ours = joined_service_of(p, &flow) && has_good_tag(0);

	p->returned.kind = 0;
	p->server = p->returned.server;
	p->in = p->out;
	return is_ours && p->returned.echo & MAC_BITS ? hop_for_client(p, p->returned.echo, &p->in.tuple.source) : 0;
}

/* For an ICMP message that is about no service's reply. */
GLOBAL int relay_to_client(struct xdp_md *ctx)
{
	struct packet *p = current_packet();

	if (!p)
		return XDP_PASS;

	const struct icmp_header error = read_error(ctx, p).header;
	__u32 protocol = is_too_big(error, p->in.ipv6) ? read_own_quote(ctx, p) : 0;

	if (!protocol || !is_icmp_intact(ctx))
		return pass(p, PASS_OTHER);

	__u32 end = icmp_end(p), headers = p->payload_offset - sizeof(struct udphdr) - quote_start(p);

	if (is_transport(protocol) && untranslate_quote()) {
		/* Between IPv6 and IPv6, a fragment header is the client's own. */
		int growth = (p->out.ipv6 ? ip_header_length(p->in.ipv6) : headers) - ip_header_length(p->out.ipv6);

		p->in = p->out;
		return tell_client(ctx, bpf_ntohl(error.mtu), growth, end, way_of_flow(p));
	}

	const struct address server = p->out.tuple.destination;

	if (unwrap_quote(ctx, protocol)) {
		p->in = p->out;
		if (is_tunnelled_to(server.word[0], server.word[1]))
			return tell_client(ctx, bpf_ntohl(error.mtu), headers + (protocol == IPPROTO_UDP ? sizeof(struct udphdr) : 0), end, way_of_flow(p));
	} else if (enabled(FEATURE_JOIN) && protocol == IPPROTO_UDP) {
		__u32 growth = join_overhead(p->in.ipv6);
		__u64 hop = unwrap_joined_quote(ctx);

		if (hop)
			return tell_client(ctx, bpf_ntohl(error.mtu), growth, end, hop);
	}
	p->service = p->server = 0;
	return pass(p, PASS_OTHER);
}
