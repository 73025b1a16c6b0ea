<?xml version="1.0" encoding="UTF-8"?>
<scenario name="answer a VoLTE call once its preconditions are met">
  <recv request="INVITE">
    <action>
      <ereg regexp="icsi.mmtel" search_in="hdr" header="P-Asserted-Service:" check_it="true" assign_to="seen"/>
    </action>
  </recv>
  <nop>
    <action>
      <assignstr assign_to="via" value="[last_Via:]"/>
      <assignstr assign_to="route" value="[last_Record-Route:]"/>
    </action>
  </nop>
  <send retrans="500"><![CDATA[
SIP/2.0 183 Session Progress
[last_Via:]
[last_Record-Route:]
[last_From:]
[last_To:];tag=[pid]
[last_Call-ID:]
[last_CSeq:]
Contact: <sip:[local_ip]:[local_port]>
Require: 100rel, precondition
RSeq: 1
Content-Type: application/sdp
Content-Length: [len]

v=0
o=- 1 1 IN IP4 [local_ip]
s=-
c=IN IP4 [local_ip]
t=0 0
m=audio 40002 RTP/AVP 104
a=rtpmap:104 AMR-WB/16000
a=curr:qos local none
a=curr:qos remote none
a=des:qos mandatory local sendrecv
a=des:qos mandatory remote sendrecv
a=conf:qos remote sendrecv
  ]]></send>
  <recv request="PRACK"/>
  <send><![CDATA[
SIP/2.0 200 OK
[last_Via:]
[last_From:]
[last_To:]
[last_Call-ID:]
[last_CSeq:]
Content-Length: 0

  ]]></send>
  <recv request="UPDATE"/>
  <send><![CDATA[
SIP/2.0 200 OK
[last_Via:]
[last_From:]
[last_To:]
[last_Call-ID:]
[last_CSeq:]
Contact: <sip:[local_ip]:[local_port]>
Content-Type: application/sdp
Content-Length: [len]

v=0
o=- 1 2 IN IP4 [local_ip]
s=-
c=IN IP4 [local_ip]
t=0 0
m=audio 40002 RTP/AVP 104
a=rtpmap:104 AMR-WB/16000
a=curr:qos local sendrecv
a=curr:qos remote sendrecv
a=des:qos mandatory local sendrecv
a=des:qos mandatory remote sendrecv
  ]]></send>
  <pause milliseconds="100"/>
  <send><![CDATA[
SIP/2.0 180 Ringing
[$via]
[$route]
[last_From:]
[last_To:]
[last_Call-ID:]
CSeq: 1 INVITE
Contact: <sip:[local_ip]:[local_port]>
Content-Length: 0

  ]]></send>
  <pause milliseconds="100"/>
  <send retrans="500"><![CDATA[
SIP/2.0 200 OK
[$via]
[$route]
[last_From:]
[last_To:]
[last_Call-ID:]
CSeq: 1 INVITE
Contact: <sip:[local_ip]:[local_port]>
Content-Length: 0

  ]]></send>
  <recv request="ACK"/>
  <recv request="BYE"/>
  <send><![CDATA[
SIP/2.0 200 OK
[last_Via:]
[last_From:]
[last_To:]
[last_Call-ID:]
[last_CSeq:]
Content-Length: 0

  ]]></send>
  <Reference variables="seen"/>
</scenario>
