<?xml version="1.0" encoding="UTF-8"?>
<scenario name="make a VoLTE call with preconditions, and hang up">
  <send retrans="500"><![CDATA[
INVITE tel:[field3] SIP/2.0
Via: SIP/2.0/[transport] [local_ip]:[local_port];branch=[branch]
From: <tel:[field2]>;tag=[pid]
To: <tel:[field3]>
Call-ID: [call_id]
CSeq: 1 INVITE
Max-Forwards: 70
Contact: <sip:[local_ip]:[local_port]>
Supported: 100rel, precondition, timer
P-Preferred-Service: urn:urn-7:3gpp-service.ims.icsi.mmtel
Content-Type: application/sdp
Content-Length: [len]

v=0
o=- 1 1 IN IP4 [local_ip]
s=-
c=IN IP4 [local_ip]
t=0 0
m=audio 40000 RTP/AVP 104
a=rtpmap:104 AMR-WB/16000
a=curr:qos local none
a=curr:qos remote none
a=des:qos mandatory local sendrecv
a=des:qos mandatory remote sendrecv
  ]]></send>
  <recv response="100"/>
  <recv response="183" rrs="true"/>
  <send retrans="500"><![CDATA[
PRACK [next_url] SIP/2.0
Via: SIP/2.0/[transport] [local_ip]:[local_port];branch=[branch]
[routes]
From: <tel:[field2]>;tag=[pid]
To: <tel:[field3]>[peer_tag_param]
Call-ID: [call_id]
CSeq: 2 PRACK
Max-Forwards: 70
RAck: 1 1 INVITE
Content-Length: 0

  ]]></send>
  <recv response="200"/>
  <send retrans="500"><![CDATA[
UPDATE [next_url] SIP/2.0
Via: SIP/2.0/[transport] [local_ip]:[local_port];branch=[branch]
[routes]
From: <tel:[field2]>;tag=[pid]
To: <tel:[field3]>[peer_tag_param]
Call-ID: [call_id]
CSeq: 3 UPDATE
Max-Forwards: 70
Contact: <sip:[local_ip]:[local_port]>
Content-Type: application/sdp
Content-Length: [len]

v=0
o=- 1 2 IN IP4 [local_ip]
s=-
c=IN IP4 [local_ip]
t=0 0
m=audio 40000 RTP/AVP 104
a=rtpmap:104 AMR-WB/16000
a=curr:qos local sendrecv
a=curr:qos remote none
a=des:qos mandatory local sendrecv
a=des:qos mandatory remote sendrecv
  ]]></send>
  <recv response="200"/>
  <recv response="180"/>
  <recv response="200">
    <action>
      <ereg regexp="1800;refresher=uac" search_in="hdr" header="Session-Expires:" check_it="true" assign_to="seen"/>
    </action>
  </recv>
  <send><![CDATA[
ACK [next_url] SIP/2.0
Via: SIP/2.0/[transport] [local_ip]:[local_port];branch=[branch]
[routes]
From: <tel:[field2]>;tag=[pid]
To: <tel:[field3]>[peer_tag_param]
Call-ID: [call_id]
CSeq: 1 ACK
Max-Forwards: 70
Content-Length: 0

  ]]></send>
  <pause milliseconds="200"/>
  <send retrans="500"><![CDATA[
BYE [next_url] SIP/2.0
Via: SIP/2.0/[transport] [local_ip]:[local_port];branch=[branch]
[routes]
From: <tel:[field2]>;tag=[pid]
To: <tel:[field3]>[peer_tag_param]
Call-ID: [call_id]
CSeq: 4 BYE
Max-Forwards: 70
Content-Length: 0

  ]]></send>
  <recv response="200"/>
  <Reference variables="seen"/>
</scenario>
