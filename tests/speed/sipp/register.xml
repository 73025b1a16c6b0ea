<?xml version="1.0" encoding="UTF-8"?>
<scenario name="register each user of a list">
  <send retrans="500"><![CDATA[
REGISTER sip:[domain] SIP/2.0
Via: SIP/2.0/UDP [local_ip]:[local_port];branch=[branch];rport
From: <sip:[field0]@[domain]>;tag=[call_number]
To: <sip:[field0]@[domain]>
Call-ID: [call_id]
CSeq: 1 REGISTER
Max-Forwards: 70
Contact: <sip:[field0]@[local_ip]:[local_port]>;expires=3600
Content-Length: 0

  ]]></send>
  <recv response="401" auth="true"/>
  <send retrans="500"><![CDATA[
REGISTER sip:[domain] SIP/2.0
Via: SIP/2.0/UDP [local_ip]:[local_port];branch=[branch];rport
From: <sip:[field0]@[domain]>;tag=[call_number]
To: <sip:[field0]@[domain]>
Call-ID: [call_id]
CSeq: 2 REGISTER
Max-Forwards: 70
Contact: <sip:[field0]@[local_ip]:[local_port]>;expires=3600
[field1]
Content-Length: 0

  ]]></send>
  <recv response="200"/>
</scenario>
