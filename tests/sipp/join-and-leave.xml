<?xml version="1.0" encoding="UTF-8"?>
<!--
  Registers, joins a chat call, refreshes the session, hangs up and logs off.
  Set user, group, voice_host, voice_port and floor_port, each with -key.
-->
<scenario name="Join and leave">
  <send retrans="500">
    <![CDATA[
      REGISTER sip:example.org SIP/2.0
      Via: SIP/2.0/[transport] [local_ip]:[local_port];branch=[branch]
      Max-Forwards: 70
      From: <sip:[user]@example.org>;tag=[pid]-[call_number]
      To: <sip:[user]@example.org>
      Call-ID: [call_id]
      CSeq: 1 REGISTER
      Contact: <sip:[user]@[local_ip]:[local_port];transport=[transport]>;+g.3gpp.mcptt
      Expires: 600
      Content-Length: 0
    ]]>
  </send>
  <recv response="200"/>

  <send retrans="500">
    <![CDATA[
      INVITE sip:mcptt@example.org SIP/2.0
      Via: SIP/2.0/[transport] [local_ip]:[local_port];branch=[branch]
      Max-Forwards: 70
      From: <sip:[user]@example.org>;tag=[pid]-[call_number]
      To: <sip:mcptt@example.org>
      Call-ID: [call_id]
      CSeq: 2 INVITE
      Contact: <sip:[user]@[local_ip]:[local_port];transport=[transport]>;+g.3gpp.mcptt
      Accept-Contact: *;+g.3gpp.mcptt;require;explicit
      P-Preferred-Service: urn:urn-7:3gpp-service.ims.icsi.mcptt
      Content-Type: multipart/mixed;boundary=part
      Content-Length: [len]

      --part
      Content-Type: application/sdp

      v=0
      o=- 1 1 IN IP4 [local_ip]
      s=-
      c=IN IP4 [voice_host]
      t=0 0
      m=audio [voice_port] RTP/AVP 97
      i=speech
      a=rtpmap:97 AMR-WB/16000/1
      m=application [floor_port] udp MCPTT
      a=fmtp:MCPTT mc_priority=5

      --part
      Content-Type: application/vnd.3gpp.mcptt-info+xml

      <mcpttinfo xmlns="urn:3gpp:ns:mcpttInfo:1.0"><mcptt-Params>
      <session-type>chat</session-type>
      <mcptt-request-uri type="Normal"><mcpttURI>sip:[group]@example.org</mcpttURI></mcptt-request-uri>
      </mcptt-Params></mcpttinfo>
      --part--
    ]]>
  </send>
  <recv response="100" optional="true"/>
  <recv response="200" rrs="true"/>
  <send>
    <![CDATA[
      ACK [next_url] SIP/2.0
      Via: SIP/2.0/[transport] [local_ip]:[local_port];branch=[branch]
      Max-Forwards: 70
      From: <sip:[user]@example.org>;tag=[pid]-[call_number]
      To: <sip:mcptt@example.org>[peer_tag_param]
      Call-ID: [call_id]
      CSeq: 2 ACK
      Content-Length: 0
    ]]>
  </send>

  <send retrans="500">
    <![CDATA[
      UPDATE [next_url] SIP/2.0
      Via: SIP/2.0/[transport] [local_ip]:[local_port];branch=[branch]
      Max-Forwards: 70
      From: <sip:[user]@example.org>;tag=[pid]-[call_number]
      To: <sip:mcptt@example.org>[peer_tag_param]
      Call-ID: [call_id]
      CSeq: 3 UPDATE
      Contact: <sip:[user]@[local_ip]:[local_port];transport=[transport]>;+g.3gpp.mcptt
      Content-Length: 0
    ]]>
  </send>
  <recv response="200"/>

  <send retrans="500">
    <![CDATA[
      BYE [next_url] SIP/2.0
      Via: SIP/2.0/[transport] [local_ip]:[local_port];branch=[branch]
      Max-Forwards: 70
      From: <sip:[user]@example.org>;tag=[pid]-[call_number]
      To: <sip:mcptt@example.org>[peer_tag_param]
      Call-ID: [call_id]
      CSeq: 4 BYE
      Content-Length: 0
    ]]>
  </send>
  <recv response="200"/>

  <send retrans="500">
    <![CDATA[
      REGISTER sip:example.org SIP/2.0
      Via: SIP/2.0/[transport] [local_ip]:[local_port];branch=[branch]
      Max-Forwards: 70
      From: <sip:[user]@example.org>;tag=[pid]-[call_number]
      To: <sip:[user]@example.org>
      Call-ID: [call_id]
      CSeq: 5 REGISTER
      Contact: <sip:[user]@[local_ip]:[local_port];transport=[transport]>;+g.3gpp.mcptt
      Expires: 0
      Content-Length: 0
    ]]>
  </send>
  <recv response="200"/>
</scenario>
