/* From the balancers: check the tag, judge whose packet it is, and either give it to the stack or send it back. */
#pragma once

#include "join/balancers.h"
#include "join/doubt.h"
#include "join/report.h"
#include "join/tcp.h"
#include "join/too_big.h"
#include "join/translate.h"
#include "join/udp.h"

/* Reads p->inner, and the flow that it is about. */
GLOBAL int read_inner(struct __sk_buff *skb)
{
	struct packet *p = current_packet();

	if (!p || skb->gso_size || !read_packet(skb, p, &p->inner, payload_offset(&p->outer) + sizeof(p->header)) ||
	    p->inner.offset + p->inner.length != ETH_HLEN + p->outer.length || ETH_HLEN + p->outer.length > skb->len)
		return false;

	const struct ip_packet *about = &p->inner;
	bool shows_no_ports = is_later_fragment(about);

	if (shows_no_ports != (p->header.kind == JOIN_FRAGMENT) || (shows_no_ports && !is_transport(about)))
		return false;
	if (shows_no_ports)
		*(__u32 *)&p->inner.headers.tuple.source_port = p->header.echo;
	if (!is_transport(about)) {
		if (!read_quote(skb))
			return false;
		about = &p->quote;
	}
	p->back = (struct way_back){ about->headers.tuple, p->outer.headers.tuple.source, p->header.echo, p->header.server };
	p->is_tcp = about->headers.tcp;
	if (about == &p->quote)
		reverse(&p->back.public);
	return about == &p->quote || shows_no_ports || !p->is_tcp || read_segment(skb, p, about);
}

/* It needs no owner: unless we have taken its first fragment too, the stack soon discards it. */
GLOBAL int take_later_fragment(struct __sk_buff *skb)
{
	return unwrap(skb) && translate(skb, false) ? count(TAKEN_FROM_CLIENTS, PASS) : drop(DROPPED_INTERNAL);
}

GLOBAL int take_error(struct __sk_buff *skb)
{
	struct packet *p = current_packet();
	const struct flow *flow = p ? flow_at(p->flow) : NULL;

	if (!flow || flow->state == FLOW_DIRECT || (flow->is_tcp ? !is_open(skb, p, &p->local) : flow->state == FLOW_OFFERED))
		return p && p->header.kind == JOIN_TAKE ? drop(DROPPED_ICMP) : send_back(skb, JOIN_RETURN, ANSWERED_NOT_MINE);
	return unwrap(skb) && translate_error(skb, sequence_shift(flow)) ? count(TAKEN_FROM_CLIENTS, PASS) : drop(DROPPED_INTERNAL);
}

/* `state` is that of a QUIC flow which begins with this packet. */
GLOBAL int give_to_stack(struct __sk_buff *skb, __u32 state)
{
	const struct packet *p = current_packet();

	if (!p)
		return drop(DROPPED_INTERNAL);
	if (!(p->is_tcp ? follow_client_segment(skb) : is_plain_udp(p) ? follow_plain_request(skb) : follow_client_datagram(skb, state)))
		return drop(p->is_tcp ? DROPPED_PORT_IN_USE : DROPPED_NOT_OWNER);
	if (!unwrap(skb) || !translate(skb, false))
		return drop(DROPPED_INTERNAL);
	if (p->is_tcp && p->segment.syn && !p->listener.returns_directly)
		clamp_to_tunnel(skb, p->outer.headers.ipv6);
	if (p->is_tcp && !splice_client_segment(skb))
		return drop(DROPPED_INTERNAL);
	return count(state == FLOW_OFFERED ? TAKEN_AS_OFFER : TAKEN_FROM_CLIENTS, PASS);
}

GLOBAL int take_or_return(struct __sk_buff *skb)
{
	struct packet *p = current_packet();

	if (!p)
		return drop(DROPPED_INTERNAL);

	enum join_kind kind = p->header.kind;
	bool may_open = p->is_tcp ? is_syn(p) : read_start(skb, &p->inner) & QUIC_LONG_HEADER && kind != JOIN_DELIVER;
	enum flow_state state = may_open ? FLOW_OPENED : FLOW_TAKEN;

	if (may_open && has_stopped_listening(skb, p) && kind == JOIN_OPEN)
		return send_back(skb, JOIN_CLOSED, ANSWERED_CLOSED);
	if (!p->is_tcp)
		read_dcid(skb, p);
	if (kind == JOIN_TAKE || (kind == JOIN_OPEN && p->is_tcp))
		return give_to_stack(skb, state);

	enum ownership ownership = p->is_tcp ? judge_segment(skb) : judge_datagram();
	__u32 rival = p->header.flags >> JOIN_DOUBT_SHIFT, rank = ownership == PERHAPS_MINE ? rank_doubt() : 0;

	/* Other UDP must never reach two applications. */
	if (kind == JOIN_OFFER && ownership != MINE && rank < JOIN_FIRM_DOUBT)
		return p->is_tcp || !speaks_quic(p) ? drop(DROPPED_NOT_OWNER) : give_to_stack(skb, FLOW_OFFERED);
	p->header.flags = (speaks_quic(p) ? JOIN_SPEAKS_QUIC : 0) | (rank > rival ? rank : rival) << JOIN_DOUBT_SHIFT;
	if (kind == JOIN_OFFER || (kind == JOIN_ASK && ownership == MINE))
		return send_back(skb, JOIN_CLAIM, ANSWERED_MINE);
	if (ownership == MINE)
		return give_to_stack(skb, state);
	return rank > rival ? send_back(skb, JOIN_DOUBT, ANSWERED_PERHAPS_MINE) : send_back(skb, JOIN_RETURN, ANSWERED_NOT_MINE);
}

/* Returns flags for what would keep this listener's clients from the application, as no ICMP error would report it. */
GLOBAL int obstacle_flags(struct __sk_buff *skb)
{
	struct packet *p = current_packet();

	if (!p || !address_to_program(p, &p->outer.headers.tuple.destination))
		return JOIN_LACKS_ADDRESS;
	p->local.destination_port = p->header.port ?: p->back.public.destination_port;
	return has_listener(skb, false) ? 0 : JOIN_UDP_CLOSED;
}

/* A refused question gets the reason as its answer, for `doctor`. The answer is no larger than what drew it. */
INLINE int refuse(struct __sk_buff *skb, const struct packet *p, enum join_kind why, enum outcome reason)
{
	return p->header.kind == JOIN_HEARTBEAT || p->header.kind == JOIN_LIST ? send_back(skb, why, reason) : drop(reason);
}

GLOBAL int take_from_tunnel(struct __sk_buff *skb)
{
	struct packet *p = current_packet();

	if (!p || !read_inner(skb))
		return drop(DROPPED_MALFORMED);
	if (!find_listener() || p->listener.tunnel_port != p->outer.headers.tuple.destination_port)
		return refuse(skb, p, JOIN_UNKNOWN_SERVICE, DROPPED_UNKNOWN_SERVICE);
	if (!is_authentic(p))
		return refuse(skb, p, JOIN_WRONG_KEY, DROPPED_BAD_TAG);

	/* Any host with the key may ask for the list. It need not be able to forward. */
	if (p->header.kind != JOIN_LIST)
		hear_balancer(skb);
	if (p->header.kind == JOIN_HEARTBEAT || p->header.kind == JOIN_LIST)
		return report(skb, p, p->header.kind == JOIN_LIST ? obstacle_flags(skb) : 0);
	if (p->header.kind > JOIN_FRAGMENT)
		return drop(DROPPED_MALFORMED);
	if (!has_port(settings.served_ports, p->header.port) || !(p->is_tcp ? p->listener.takes_tcp : p->listener.takes_udp))
		return drop(DROPPED_UNKNOWN_SERVICE);
	if (!address_to_program(p, &p->outer.headers.tuple.destination))
		return drop(DROPPED_NO_ADDRESS);
	if (p->header.kind == JOIN_FRAGMENT)
		return take_later_fragment(skb);
	find_flow();
	if (is_icmp(&p->inner))
		return take_error(skb);
	return is_plain_udp(p) ? give_to_stack(skb, FLOW_OPENED) : take_or_return(skb);
}

INLINE bool is_from_tunnel(struct __sk_buff *skb, struct packet *p)
{
	const struct tuple *ends = &p->outer.headers.tuple;

	return p->outer.protocol == IPPROTO_UDP && has_port(settings.tunnel_ports, ends->destination_port) &&
	       skb->pkt_type == PACKET_HOST && !bpf_skb_load_bytes(skb, payload_offset(&p->outer), &p->header, sizeof(p->header)) &&
	       is_for_server(p->header.kind) && is_own_address(&ends->destination);
}

INLINE int receive(struct __sk_buff *skb)
{
	struct packet *p = current_packet();

	if (!p || !read_frame(skb, p, &p->outer) || is_fragment(&p->outer))
		return PASS;
	if (!is_transport(&p->outer))
		return is_icmp(&p->outer) && is_too_big(p->outer.icmp, p->outer.headers.ipv6) ? relay_too_big(skb) : PASS;
	if (is_from_tunnel(skb, p))
		return take_from_tunnel(skb);
	if (!has_port(settings.served_ports, p->outer.headers.tuple.destination_port))
		return PASS;

	p->local = p->outer.headers.tuple;
	p->is_tcp = p->outer.headers.tcp;
	if (!p->is_tcp)
		follow_direct_datagram(skb);
	else if (read_segment(skb, p, &p->outer) && is_syn(p))
		follow_direct_syn(skb);
	return PASS;
}
