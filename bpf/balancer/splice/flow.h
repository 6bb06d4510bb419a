/*
 * A client's segments on a flow behind `nat` and `dnat` that is spliced, or that begins with a PROXY header.
 *
 * The header needs no agent, and no translation after it: the server is told that the stream starts that much earlier.
 * It goes in a segment of its own, so that it fits any path, in place of the client's ACK at the start of the stream.
 */
#pragma once

#include "balancer/splice/pose.h"
#include "balancer/splice/shift.h"

INLINE bool opens_splice(const struct packet *p)
{
	return enabled(FEATURE_SPLICE) && p->directive.flags & DIRECTIVE_SYN;
}

/* Whether this flow is for the cookie of the agent's SYN. */
INLINE bool has_same_cookie(const struct packet *p, __u32 id)
{
	const struct flow *flow = flow_at(id);
	const struct spliced_flow *spliced = spliced_flow_at(id);

	return flow && spliced && flow->tcp.splice & (SPLICE_AWAITS_SERVER | SPLICE_SHIFTS) && spliced->splice.cookie == p->cookie;
}

INLINE void begin_splice(const struct packet *p, const struct service *service, struct flow *flow, struct spliced_flow *spliced)
{
	__u32 header_length = service->stream_header ? format_proxy_header(service->stream_header) : 0;

	*spliced = (struct spliced_flow){
		.splice.cookie = p->cookie,
		.stream_start = p->segment.sequence + 1,
		.header_format = service->stream_header,
		.header_length = header_length,
	};
	barrier();
	flow->tcp.splice = (opens_splice(p) ? SPLICE_AWAITS_SERVER : 0) | (header_length ? SPLICE_OWES_HEADER : 0);
}

/* Fast Open's data would take the header's place, and MPTCP would count the header as data. So only plain options stay. */
INLINE bool make_room_for_header(struct xdp_md *ctx, struct packet *p, __u32 length)
{
	read_options(ctx);
	p->draft = bare_draft(p->segment.flags, p->segment.sequence - length, 0, read_window(ctx, p));
	p->draft.options = p->options;
	p->out.tuple = p->in.tuple;
	return pose_as_client(ctx);
}

GLOBAL int become_header(struct xdp_md *ctx, __u32 format)
{
	struct packet *p = current_packet();

	if (!enabled(FEATURE_SPLICE) || !p)
		return false;

	__u32 length = format_proxy_header(format);

	read_options(ctx);
	p->draft = bare_draft(TCP_ACK | TCP_PUSH, p->segment.sequence - length, p->segment.acknowledgement, read_window(ctx, p));
	echo_timestamp(p, p->options.timestamp);
	p->draft.options.echo = p->options.echo;
	p->out.tuple = p->in.tuple;
	if (!write_segment(ctx, length))
		return false;
	take_as_received(p);
	if (!store_proxy_header(ctx, payload_end(p) - length, length))
		return false;
	change_segment_sum(ctx, p, fold(sum_tail(ctx, payload_end(p) - length, payload_end(p))));
	return true;
}

/* After track_tcp(). Returns CONTINUE or XDP_DROP. */
GLOBAL int splice_client_segment(struct xdp_md *ctx)
{
	struct packet *p = current_packet();
	const struct service *service = p ? configured(p, &services, p->service) : NULL;
	const struct server *server = p ? configured(p, &servers, p->server) : NULL;
	struct flow *flow = p ? flow_at(p->flow) : NULL;
	struct spliced_flow *spliced = p ? spliced_flow_at(p->flow) : NULL;

	if (!enabled(FEATURE_SPLICE) || !service || !server || !flow || !spliced || !translates(server))
		return CONTINUE;

	bool is_written = true;

	if (is_syn(&p->in)) {
		if (is_opening(flow) && !is_shifted(flow) && (opens_splice(p) || service->stream_header))
			begin_splice(p, service, flow, spliced);
		else if (opens_splice(p))
			note_answer(p->cookie);
		if (flow->tcp.splice & SPLICE_OWES_HEADER)
			is_written = make_room_for_header(ctx, p, spliced->header_length);
	} else {
		if (flow->tcp.splice & SPLICE_OWES_HEADER) {
			spliced->client_window = read_window(ctx, p);
			spliced->may_repeat_header = !p->is_posed;
			if (p->segment.sequence == spliced->stream_start && !p->segment.length && !p->is_fragment &&
			    (p->segment.flags & (TCP_ACK | TCP_FIN | TCP_RST | TCP_SYN)) == TCP_ACK)
				is_written = become_header(ctx, spliced->header_format);
		}
		p->needs_shift = is_shifted(flow);
	}
	address_to_server(p, server, flow->nat_source, flow->nat_port);
	return is_written ? CONTINUE : drop(p, p->is_fragment ? DROP_FRAGMENT : DROP_NO_HEADROOM);
}

/*
 * A client was promised an MSS before its server was known. Most servers take a larger segment than they have asked for.
 * So the client is told to send smaller ones only once it has to repeat one.
 */
GLOBAL int refuse_oversized(struct xdp_md *ctx)
{
	const struct packet *p = current_packet();
	const struct flow *flow = p ? flow_at(p->flow) : NULL;
	const struct spliced_flow *spliced = p ? spliced_flow_at(p->flow) : NULL;

	if (!flow || !spliced || !is_shifted(flow) || p->injected || !repeats_segment(&flow->tcp, &p->segment))
		return CONTINUE;

	__u32 mtu = ip_header_length(p->in.ipv6) + TCP_HEADER_LENGTH + spliced->server_mss;

	return p->ip_length > mtu && p->ip_length <= settings.link.mtu && (!p->in.ipv6 || mtu >= MIN_IPV6_MTU) ? refuse_too_big(ctx, mtu) : CONTINUE;
}
