/*
 * Whether a client behind `nat` or `dnat` can see its replies, which a forged source cannot.
 *
 * In a handshake, the client proves that by using the server's SCID. A flow that begins in mid-life
 * shows no SCID, so there the server's replies vouch for it. All that a stranger can draw with short
 * headers is one stateless reset for each: random octets, which end in a token that depends on the
 * CID alone (RFC 9000, section 10.3). So replies belong to a connection if they repeat a DCID, if they
 * outnumber the client's packets, or if they end differently while the client keeps to one CID.
 */
#pragma once

#include "balancer/nat/allocate.h"
#include "balancer/route/learned_cids.h"

/* More than a server may send, as short headers, to an address that it has not validated. */
#define CONVINCING_REPLIES 8
#define MOST_UNANSWERED 127

/* `space` is that of the flow's port. */
GLOBAL int prove_flow(__u32 id, __u64 space)
{
	struct flow *flow = lookup(&flows, id);

	if (!flow)
		return 0;
	flow->evidence = EVIDENCE_SETTLED;
	protect_lease(table_of_flow(id), id, true);
	return keep_port_reserve(table_of_flow(id), space, bpf_ntohs(flow->nat_port));
}

/* While the flow is unproven its lease caches no decision, and notes the CID instead. */
INLINE void follow_one_cid(const struct packet *p, struct lease *lease, struct flow *flow, bool is_new)
{
	__u32 usual = usual_cid_length(p->server);
	__u32 length = p->learned_octets ?: usual > p->sid_octets ? usual : p->sid_octets;
	bool has_known_length = !p->long_header && (p->learned_octets || usual || p->outcome == FORWARD_CID);
	__u16 digest = cid_digest(p, length);

	/* After a silence, no reset for an earlier CID is still on its way. */
	bool begins = is_new || (p->flow == p->recalled.lease && !p->recalled.is_active);

	if (begins && has_known_length && flow->evidence == EVIDENCE_REPLY_DCID) {
		flow->flags |= FLOW_ONE_KNOWN_CID;
		flow->witness = 0;
		set_note(lease, digest);
	} else if (!has_known_length || note_of(lease) != digest) {
		flow->flags &= ~FLOW_ONE_KNOWN_CID;
	}
}

/* Returns whether the client's packet, or an earlier one, has proved the flow. */
INLINE bool weigh_client_packet(const struct packet *p, struct lease *lease, struct flow *flow, bool is_new)
{
	if (flow->evidence == EVIDENCE_SETTLED || p->directive.flags & DIRECTIVE_PROVEN)
		return true;
	if (flow->unanswered < MOST_UNANSWERED)
		flow->unanswered++;
	follow_one_cid(p, lease, flow, is_new);
	if (flow->evidence == EVIDENCE_SERVER_SCID)
		return flow->cid_length <= p->cid_length && cid_digest(p, flow->cid_length) == flow->witness;
	if (p->long_header && p->may_open) {
		flow->evidence = EVIDENCE_CLIENT_DCID;
		flow->witness = cid_digest(p, p->cid_length);
	}
	return false;
}

/* Copies the SCID into p->cid. Returns false for Version Negotiation, which only echoes what the client chose. */
GLOBAL int take_server_cid(struct xdp_md *ctx)
{
	struct packet *p = current_packet();

	if (!p || !long_header_version(ctx, p))
		return false;
	take_cid(ctx, p, long_header_scid(ctx, p));
	return true;
}

/* A server's long header carries, as its SCID, the CID that the client will use. Overwrites p->cid. */
GLOBAL int weigh_long_reply(struct xdp_md *ctx, __u32 id)
{
	struct packet *p = current_packet();
	struct lease *lease = lease_at(TABLE_FLOWS, id);
	struct flow *flow = lookup(&flows, id);

	if (!p || !lease || !flow || !take_server_cid(ctx))
		return 0;

	__u32 digest = cid_digest(p, p->cid_length);
	bool is_news = flow->evidence == EVIDENCE_SETTLED || digest != flow->witness;

	if (is_news && learn_cid(p->cid_length, lease->server, false) != CID_KNOWN)
		observe_cid_length(p->server, p->cid_length);
	if (flow->evidence == EVIDENCE_SETTLED || (!is_news && flow->evidence == EVIDENCE_SERVER_SCID))
		return 0;

	if (lease->grade == GRADE_UNPROVEN)
		lease->grade = GRADE_ANSWERED;
	flow->cid_length = p->cid_length;
	flow->flags |= FLOW_SAW_HANDSHAKE;
	flow->witness = digest;

	/* An SCID that can be guessed, or that the client itself proposed, would prove nothing. */
	flow->evidence = is_news && p->cid_length >= MIN_LEARNED_LENGTH ? EVIDENCE_SERVER_SCID : EVIDENCE_REPLY_DCID;
	return 0;
}

/* Returns whether a short header, which begins with the four octets `start`, vouches for the unproven p->flow. */
GLOBAL int weigh_short_reply(struct xdp_md *ctx, __u32 start)
{
	const struct packet *p = current_packet();
	struct flow *flow = p ? lookup(&flows, p->flow) : NULL;

	if (!flow)
		return false;
	if (flow->unanswered < MOST_UNANSWERED && --flow->unanswered <= -CONVINCING_REPLIES)
		return true;
	if (flow->evidence == EVIDENCE_SERVER_SCID)
		return false;

	/* The first octet is protected, and Firefox's CIDs have three. The low bit tells a record from none. */
	__u32 seen = (start & ~0xff) | mix(read_payload(ctx, p, payload_end(p) - 8)) >> 56 | 1;
	__u32 changes = seen ^ flow->witness;

	if (flow->evidence == EVIDENCE_REPLY_DCID && !(changes & 1) &&
	    (changes <= 0xff || (changes & 0xff && flow->flags & FLOW_ONE_KNOWN_CID)))
		return true;
	flow->evidence = EVIDENCE_REPLY_DCID;
	flow->witness = seen;
	return false;
}
